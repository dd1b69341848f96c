#!/usr/bin/env bash
# Install those of the named Debian or Ubuntu packages that are missing.
# Without the right to do so, print the one command and fail. APT=no leaves the system as it is.
set -euo pipefail
[[ ${APT:-} == no ]] && exit 0

if ! command -v apt-get >/dev/null; then
  echo "There is no apt-get here. If a later step fails, install your system's equivalents of: $*"
  exit 0
fi

missing=()
for package in "$@"; do
  [[ $(dpkg-query --show --showformat='${db:Status-Status}' "$package" 2>/dev/null) == installed* ]] ||
    missing+=("$package")
done
((${#missing[@]})) || exit 0

if ((EUID == 0)); then
  as_root=()
elif sudo --non-interactive true 2>/dev/null || { [[ -t 0 && " $(id -nG) " == *" sudo "* ]] && sudo --validate; }; then
  as_root=(sudo)
else
  echo "System packages are missing. Run this command, then try again:" >&2
  echo "  sudo apt-get update && sudo apt-get install --no-install-recommends ${missing[*]}" >&2
  echo "Where another environment supplies them, add APT=no to the make command instead." >&2
  exit 1
fi

echo "Installing system packages: ${missing[*]}"
# An unrelated source that is unreachable fails the update, but need not fail the install.
"${as_root[@]}" apt-get update -qq || true
"${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
  apt-get install -qq --yes --no-install-recommends -o DPkg::Lock::Timeout=120 "${missing[@]}" >/dev/null
