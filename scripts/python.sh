#!/bin/sh
# Usage: python.sh VENV SCRIPT [ARGUMENT...]
# Runs the script with the first Python of 3.12 or later that works and is not VENV's own.
set -u
venv=$1
shift

# A candidate has to be run to be judged: pyenv has shims for versions that are not selected.
try() {
    "$candidate" -c '
import ensurepip, os, sys
sys.exit(sys.version_info < (3, 12) or os.path.realpath(sys.prefix) == os.path.realpath(sys.argv[1]))
' "$venv" >/dev/null 2>&1 && exec "$candidate" "$@"
}

if [ -n "${PYTHON:-}" ]; then
    candidate=$PYTHON
    try "$@"
    echo "PYTHON=$PYTHON is not a Python 3.12 or later with the venv module, outside $venv." >&2
    exit 1
fi

IFS=:
for name in python3 python python3.12 python3.13 python3.14; do
    for folder in $PATH; do
        candidate=$folder/$name
        try "$@"
    done
done
for candidate in \
    "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.1[2-9]*/bin/python3 \
    "${HOME:-}"/.local/share/uv/python/cpython-3.1[2-9]*/bin/python3; do
    try "$@"
done

cat >&2 <<END
dgfrac needs Python 3.12 or later, with its venv module, and none was found. Install one with
    apt install python3.12-venv python3.12-dev    (Ubuntu 24.04)
    pyenv install 3.12                            (any system)
or name one that you have, as in: make paper PYTHON=/path/to/python3.12
END
exit 1
