#!/usr/bin/env bash
# Build the image, and run its demo as a foreign user with no HOME and the data read-only.
set -euo pipefail
cd "$(dirname "$0")/.."

image=localhost/sucor-nipype:test
base=$(sed -n "s/^ARG BASE=//p" Dockerfile)
user=54321:54321
scratch=$(mktemp -d)
container=

finish() {
    [[ -z $container ]] || buildah rm "$container" >/dev/null
    rm -rf "$scratch"
}
trap finish EXIT

# With no registry in reach, Debian's own Python stands in for the base image.
make_stand_in() {
    echo "$base cannot be pulled, so a stand-in for it is made by debootstrap."
    local mirror root
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Codename: bookworm' | sort -u | head -n 1)
    container=$(buildah from scratch)
    root=$(buildah mount "$container")
    debootstrap --variant=minbase --include=python3,python3-venv,python-is-python3,ca-certificates \
        bookworm "$root" ${mirror:+"$mirror"} >"$scratch/debootstrap.log"
    rm -rf "$root"/var/cache/apt/archives/*.deb "$root"/var/lib/apt/lists/*
    cp -L /etc/ssl/certs/ca-certificates.crt "$root/etc/ssl/certs/"
    buildah config --env PIP_CERT=/etc/ssl/certs/ca-certificates.crt "$container"
    buildah commit --quiet --rm "$container" "$stand_in" >/dev/null
    container=
}

if docker info &>/dev/null; then
    engine=docker
elif podman info &>/dev/null; then
    engine=podman
elif command -v buildah >/dev/null; then
    engine=buildah
else
    echo "Install Docker, Podman or buildah." >&2
    exit 1
fi

if [[ $engine == buildah ]]; then
    export BUILDAH_ISOLATION=${BUILDAH_ISOLATION:-chroot}
    stand_in=localhost/sucor-stand-in-base
    if ! buildah inspect --type image "$base" &>/dev/null && ! buildah pull --quiet --retry 0 "$base" &>/dev/null; then
        buildah inspect --type image "$stand_in" &>/dev/null || make_stand_in
        base=$stand_in
    fi
    buildah bud --pull-never --build-arg "BASE=$base" --tag "$image" .
    container=$(buildah from --pull-never "$image")
    in_image() {
        buildah run --user "$user" "${volumes[@]}" "$container" -- env -u HOME "$@"
    }
else
    "$engine" build --tag "$image" .
    in_image() {
        "$engine" run --rm --read-only --tmpfs /tmp --network none --user "$user" "${volumes[@]}" \
            --entrypoint env "$image" -u HOME "$@"
    }
fi

chmod 755 "$scratch"
mkdir -m 777 "$scratch/demo" "$scratch/out"
open='umask 0; exec "$@"' # so that this user can remove what the foreign one writes
volumes=(--volume "$scratch/demo:/demo")
in_image sh -c "$open" - sucor-demo /demo

volumes=(--volume "$scratch/demo/bids:/bids:ro" --volume "$scratch/out:/out")
if in_image touch /bids/probe 2>/dev/null; then
    echo "The data are not read-only." >&2
    exit 1
fi
echo '{"bold": {"task": "*"}}' >"$scratch/out/filter.json"
for level in participant group; do
    in_image sh -c "$open" - sucor /bids /out "$level" --bids-filter-file /out/filter.json
done
[[ $(cut -f 3,4 "$scratch/out/group_sucor.tsv") == *$'pepolar\tpass'* ]]
for command in sucor-{estimate,apply,topup,applytopup} "sucor-as-fsl topup" "sucor-as-fsl applytopup"; do
    # shellcheck disable=SC2086
    in_image $command --version
done
echo "Passed: built by $engine on $base, $("$engine" images --format '{{.Size}}' "$image")."
