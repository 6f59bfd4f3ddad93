# shellcheck shell=bash
# Sourced by the other scripts. ACTIVITY_VENV names a virtual environment to use as it is, in place of .venv.

# use_venv ROOT [EXTRA]: put on the PATH a virtual environment that has the checkout installed.
use_venv() {
    local root=$1 extra=${2:-} venv=${ACTIVITY_VENV:-$1/.venv} bin
    if [[ -z ${ACTIVITY_VENV:-} ]]; then
        install_checkout "$root" "$venv" "$extra"
    fi
    if ! bin=$(cd "$(programs_of "$venv")" 2>/dev/null && pwd); then
        echo "ACTIVITY_VENV must name a virtual environment, and $venv is not one." >&2
        return 1
    fi
    export PATH="$bin:$PATH"
}

programs_of() {
    if [[ -d $1/Scripts ]]; then echo "$1/Scripts"; else echo "$1/bin"; fi
}

# The note of what was installed holds the checkout's path too, because a moved environment doesn't work.
install_checkout() {
    local root=$1 venv=$2 extra=$3 note=$2/installed${3:+-$3} wanted python
    wanted=$(echo "$root" && cat "$root/setup.cfg" "$root/pyproject.toml")
    if [[ -f $note && $(<"$note") == "$wanted" ]]; then
        return
    fi
    if ! "$(programs_of "$venv")/python" -m pip --version &>/dev/null; then
        python=$(find_python)
        "$python" -m venv --clear "$venv" >&2
    fi
    echo "Installing into $venv" >&2
    (cd "$root" && "$(programs_of "$venv")/python" -m pip install --quiet --disable-pip-version-check \
        --editable ".${extra:+[$extra]}") >&2
    echo "$wanted" >"$note"
}

find_python() {
    local name
    for name in python3 python python3.{14,13,12,11}; do
        if "$name" -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 11))' &>/dev/null; then
            echo "$name"
            return
        fi
    done
    echo "Install Python 3.11 or later, with its venv module (on Debian and Ubuntu, python3-venv)." >&2
    return 1
}
