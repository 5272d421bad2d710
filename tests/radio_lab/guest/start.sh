# Process 1: boots systemd, with the story as its one job.
export PATH=/usr/sbin:/usr/bin
rm -f /.dockerenv
mkdir -p /run/systemd/system
# These would spend minutes tidying the host's files and probing for hardware.
for unit in tmpfiles-setup udev-trigger; do ln -s /dev/null "/run/systemd/system/systemd-$unit.service"; done
cat >/run/systemd/system/story.service <<UNIT
[Unit]
DefaultDependencies=no
Requires=systemd-journald.service
After=systemd-journald.service
SuccessAction=poweroff-immediate
FailureAction=poweroff-immediate

[Service]
Type=oneshot
WorkingDirectory=/run/lab
Environment=PATH=$WORK/venv/bin:$PATH WORK=$WORK BLUEZ=$BLUEZ PYTHONUNBUFFERED=1 HOME=/root
ExecStart=$WORK/venv/bin/python -m radio_lab.stories.$STORY
StandardOutput=tty
TTYPath=/dev/console
UNIT
exec /lib/systemd/systemd --unit=story.service --show-status=no
