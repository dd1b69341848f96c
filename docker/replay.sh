#!/usr/bin/env bash
# Replay the Dockerfile without a container engine, in a clean Debian root, and run its default command.
# Usage, as root: docker/replay.sh ROOT. The results are left in ROOT/results.
set -euo pipefail
root=$(realpath --canonicalize-missing "${1:?name a new folder for the root}")
cd "$(dirname "$0")/.."

if [[ -e $root ]]; then
  echo "$root exists. Name a new folder." >&2
  exit 1
fi

environment=(PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin HOME=/root)
folder=/
user=root

# The mounts live in a namespace of their own, and end with the command.
inside() {
  unshare --mount --pid --fork --kill-child sh -ec '
    mount -t proc proc "$0/proc"
    mount -t sysfs -o ro sysfs "$0/sys"
    mount --rbind /dev "$0/dev"
    mount -t tmpfs -o size=64m shm "$0/dev/shm"
    exec "$@"' "$root" \
    chroot --userspec "$user:$user" "$root" env --ignore-environment --chdir "$folder" "${environment[@]}" "$@" </dev/null
}

while read -r instruction arguments; do
  [[ $instruction =~ ^[A-Z]+$ ]] || continue
  echo "== $instruction $arguments"
  read -ra words <<<"$arguments"
  case $instruction in
    FROM)
      [[ $arguments == *debian:13.* ]]
      debootstrap --variant=minbase trixie "$root" >/dev/null
      # Trust what this machine trusts, as a build behind a proxy must.
      cp --recursive --parents /usr/local/share/ca-certificates "$root"
      ;;
    WORKDIR) mkdir -p "$root$arguments" && folder=$arguments ;;
    COPY) git ls-files -z "${words[@]::${#words[@]}-1}" | xargs -0 cp --parents --target-directory "$root$folder" ;;
    RUN) inside sh -c "$arguments" ;;
    ENV) environment+=("${words[@]//\$PATH/${environment[0]#PATH=}}") ;;
    USER) user=$arguments ;;
    VOLUME) ;;
    CMD) read -ra words <<<"${arguments//[\[\]\",]/}" && inside "${words[@]}" ;;
    *) echo "This script cannot replay $instruction." >&2 && exit 1 ;;
  esac
done <docker/Dockerfile
