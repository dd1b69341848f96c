#!/usr/bin/env bash
# Replay the Dockerfile without a container engine, in a clean Debian root. As root:
#   docker/replay.sh build ROOT             make the new folder ROOT and run the build steps in it
#   docker/replay.sh run ROOT [COMMAND...]  run the default command, or another; results go to ROOT/results
set -euo pipefail

fail() {
  echo "$*" >&2
  exit 1
}

[[ $# -ge 2 && $1 =~ ^(build|run)$ ]] || fail "Usage: $0 build ROOT, then $0 run ROOT [COMMAND...]"
action=$1 root=$(realpath --canonicalize-missing "$2")
shift 2
[[ $action == run || ! -e $root ]] || fail "$root exists. Name a new folder."
[[ $action == build || -d $root/results ]] || fail "$root has not been built."
cd "$(dirname "$0")/.."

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
  if [[ $action == run ]]; then
    [[ $instruction =~ ^(FROM|COPY|RUN)$ ]] && continue
  else
    [[ $instruction == CMD ]] && continue
    echo "== $instruction $arguments"
  fi
  read -ra words <<<"$arguments"
  case $instruction in
    FROM)
      [[ $arguments == *debian:13.* ]] || fail "This script can replay only Debian 13."
      debootstrap --variant=minbase trixie "$root" >/dev/null
      # Trust what this machine trusts, as a build behind a proxy must.
      [[ ! -d /usr/local/share/ca-certificates ]] || cp -r --parents /usr/local/share/ca-certificates "$root"
      ;;
    WORKDIR) mkdir -p "$root$arguments" && folder=$arguments ;;
    COPY) git ls-files -z "${words[@]::${#words[@]}-1}" | xargs -0 cp --parents --target-directory "$root$folder" ;;
    RUN) inside sh -c "$arguments" ;;
    ENV) environment+=("${words[@]//\$PATH/${environment[0]#PATH=}}") ;;
    USER) user=$arguments ;;
    VOLUME) ;;
    CMD)
      read -ra words <<<"${arguments//[\[\]\",]/}"
      (($#)) && words=("$@")
      inside "${words[@]}"
      ;;
    *) fail "This script cannot replay $instruction." ;;
  esac
done <docker/Dockerfile
