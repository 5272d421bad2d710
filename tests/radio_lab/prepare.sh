# What `run` needs before it can boot a guest, kept in $WORK.

PACKAGES="qemu-system-x86 busybox-static kmod cpio gcc libc6-dev python3-venv iproute2 iw rfkill nftables
          dbus bluez wpasupplicant network-manager polkitd systemd"

prepare() {
    mkdir -p "$WORK"
    install_packages
    [[ -d $WORK/kernel ]] || unpack_kernel
    [[ $BLUEZ == own || -d $WORK/debian-13 ]] || unpack_new_bluez
    make_initrd
    gcc -O2 -Wall -Werror -shared -fPIC -o "$WORK/own_adapter.so" "$LAB/guest/own_adapter.c"
    install_sidehop
}

install_packages() {
    if ! dpkg -s $PACKAGES 2>/dev/null | grep -c '^Status: install ok installed' | grep -qx "$(wc -w <<<"$PACKAGES")"; then
        apt-get -qq update
        # The daemons are for the guest, so none may be started or enabled here.
        local hold=/usr/sbin/policy-rc.d
        if [[ ! -e $hold ]]; then
            printf '#!/bin/sh\nexit 101\n' >$hold && chmod +x $hold
            trap "rm -f $hold" EXIT
        fi
        DEBIAN_FRONTEND=noninteractive apt-get -qq install --no-install-recommends $PACKAGES >"$WORK/apt.log"
    fi
}

unpack_kernel() {
    apt-get -qq update
    local image
    image=$(apt-cache depends linux-image-amd64 | awk '/Depends: linux-image/ {print $2}')
    rm -rf "$WORK/unpacking" && mkdir "$WORK/unpacking"
    (cd "$WORK/unpacking" && apt-get -qq download "$image" 2>/dev/null && dpkg-deb -x ./*.deb . && rm ./*.deb)
    depmod -b "$WORK/unpacking" "$(ls "$WORK/unpacking/lib/modules")"
    mv "$WORK/unpacking" "$WORK/kernel"
}

# With its own libraries, from this machine's Debian mirror. apt gets a state of its own, and installs nothing.
unpack_new_bluez() {
    local state=$WORK/unpacking mirror package
    apt-get -qq update
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Codename: bookworm' | sed -n 1p)
    rm -rf "$state" && mkdir -p "$state"/{lists/partial,archives/partial,root} && touch "$state/status"
    echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror trixie main" >"$state/sources.list"
    local apt=(apt-get -qq -o "Dir::State::lists=$state/lists" -o "Dir::State::status=$state/status"
        -o "Dir::Cache=$state" -o "Dir::Etc::sourcelist=$state/sources.list" -o Dir::Etc::sourceparts=-)
    "${apt[@]}" update
    "${apt[@]}" install --download-only --no-install-recommends bluez
    for package in "$state"/archives/{bluez,lib,zlib}*.deb; do dpkg-deb -x "$package" "$state/root"; done
    mv "$state/root" "$WORK/debian-13" && rm -rf "$state"
}

make_initrd() {
    local root=$WORK/initrd module
    rm -rf "$root" && mkdir -p "$root"/{bin,modules,lower,upper,new}
    cp /bin/busybox "$root/bin/"
    cp "$LAB/guest/init" "$root/"
    modprobe -d "$WORK/kernel" -S "$(ls "$WORK/kernel/lib/modules")" --show-depends \
        -a virtio_pci 9pnet_virtio 9p overlay | awk '$1 == "insmod" && !seen[$2]++ {print $2}' |
        while read -r module; do
            cp "$module" "$root/modules/"
            basename "$module" >>"$root/modules/order"
        done
    (cd "$root" && find . | cpio -o -H newc --quiet) >"$WORK/initrd.cpio"
}

# From a wheel, on Debian's own Python, as on a Raspberry Pi.
install_sidehop() {
    [[ -x $WORK/venv/bin/pip ]] || /usr/bin/python3 -m venv "$WORK/venv"
    "$WORK/venv/bin/pip" -q install "$LAB/../.." bumble==0.0.236
}
