# What `run` needs before it can start another system's Python, kept in $WORK.
# A part gets its name only when it is whole, so an interrupted run leaves nothing that the next would trust.

prepare_wine() {
    # Debian 12's Wine lacks a library that cryptography needs.
    [[ -d $WORK/wine ]] || {
        # libc-bin has the UTF-8 locale, without which Wine can make only ASCII file names.
        unpack_debian trixie amd64 wine wine64 dash coreutils libc-bin
        mkdir -p "$WORK"/unpacking/{dev,proc,tmp,work}
        ln -s usr/{bin,lib,lib64,sbin} "$WORK/unpacking"
        echo 'root:x:0:0::/tmp:/bin/sh' >"$WORK/unpacking/etc/passwd"
        echo '127.0.0.1 localhost' >"$WORK/unpacking/etc/hosts"
        # Without libwine's own setup, wineboot hangs.
        dpkg-deb --control "$WORK"/apt/cache/archives/libwine_*.deb "$WORK/unpacking/tmp/libwine"
        chroot "$WORK/unpacking" /tmp/libwine/postinst configure
        mv "$WORK/unpacking" "$WORK/wine"
    }
    [[ -d $WORK/python ]] || {
        rm -rf "$WORK/unpacking"
        micromamba create -qy --root-prefix "$WORK/mamba" -p "$WORK/unpacking" --platform win-64 \
            --override-channels -c conda-forge python=3.11
        # Linux's layout, in which micromamba puts pip. Wine would take it for Lib.
        rm -rf "$WORK/unpacking/lib"
        mv "$WORK/unpacking" "$WORK/python"
    }
    install_sidehop x86_64-pc-windows-msvc "$WORK/python/Lib/site-packages" \
        hypothesis pytest pytest-asyncio pytest-timeout pytest-xdist
    [[ -d $WORK/prefix ]] || {
        rm -rf "$WORK/unpacking"
        PREFIX=unpacking under_wine 600 wineboot --init
        mv "$WORK/unpacking" "$WORK/prefix"
    }
}

prepare_arm() {
    install_packages qemu-user-static
    [[ -d $WORK/arm ]] || {
        unpack_debian bookworm arm64 python3 libstdc++6
        # Python takes this for itself, and starts its children by it, so the kernel need not know of QEMU.
        install /dev/stdin "$WORK/unpacking/usr/bin/python-under-qemu" <<'EOF'
#!/bin/sh
exec qemu-aarch64-static -cpu cortex-a72 -L "${0%/*}/../.." -0 "$0" "${0%/*}/python3.11" "$@"
EOF
        mv "$WORK/unpacking" "$WORK/arm"
    }
    install_sidehop aarch64-manylinux_2_36 "$WORK/arm/usr/local/lib/python3.11/dist-packages"
    # Bytecode is the same for every processor, and slow to make under QEMU.
    python3 -m compileall -qq "$WORK"/arm/usr/{,local/}lib/python3.11
}

install_packages() {
    if [[ $(dpkg-query -Wf '${db:Status-Status}\n' "$@" 2>&1 | sort -u) != installed ]]; then
        apt-get -qq update
        DEBIAN_FRONTEND=noninteractive apt-get -qq install --no-install-recommends "$@" >"$WORK/apt.log"
    fi
}

# unpack_debian RELEASE ARCHITECTURE PACKAGE...   Into $WORK/unpacking, from this machine's own mirror.
unpack_debian() {
    local release=$1 architecture=$2 apt=$WORK/apt mirror package
    shift 2
    [[ $(debian_mirror) ]] || apt-get -qq update
    mirror=$(debian_mirror)
    [[ $mirror ]] || refuse "apt has no Debian mirror among its sources; run this on Debian"
    rm -rf "$apt" "$WORK/unpacking" && mkdir -p "$apt"/{lists,cache/archives}/partial "$WORK/unpacking"
    touch "$apt/status"
    echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $release main" >"$apt/sources.list"
    local private=(
        -qq -o "APT::Architecture=$architecture" -o "APT::Architectures=$architecture" -o Acquire::Retries=3
        -o "Dir::State::lists=$apt/lists" -o "Dir::State::status=$apt/status" -o "Dir::Cache=$apt/cache"
        -o "Dir::Etc::sourcelist=$apt/sources.list" -o Dir::Etc::sourceparts=- -o APT::Sandbox::User=root
    )
    apt-get "${private[@]}" update
    apt-get "${private[@]}" install --download-only --no-install-recommends "$@"
    for package in "$apt"/cache/archives/*.deb; do
        dpkg-deb --extract "$package" "$WORK/unpacking"
    done
}

debian_mirror() {
    apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | sed -n 1p
}

# install_sidehop PLATFORM FOLDER PACKAGE...   pip would read the dependencies' markers for this machine; uv does not.
install_sidehop() {
    local platform=$1 site=$2
    shift 2
    [[ -x $WORK/venv/bin/uv ]] || { python3 -m venv "$WORK/venv" && "$WORK/venv/bin/pip" -q install 'uv~=0.13.15'; }
    local uv=("$WORK/venv/bin/uv" -q --cache-dir "$WORK/uv" --system-certs)
    rm -rf "$WORK/wheel"
    "${uv[@]}" build --python "$WORK/venv/bin/python" --wheel --out-dir "$WORK/wheel" "$CHECKOUT"
    "${uv[@]}" pip install --python "$WORK/venv/bin/python" --python-platform "$platform" --python-version 3.11 \
        --only-binary :all: --target "$site" --reinstall-package sidehop "$WORK"/wheel/*.whl "$@"
}
