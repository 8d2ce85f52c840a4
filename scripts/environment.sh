# Sourced by the scripts here, once they have set $root.

# prepare EXTRA: find a Python that is new enough, and use it to set up .venv with that pip extra.
# Set $PYTHON to choose the interpreter.
prepare() {
    for python in "${PYTHON:-python3}" python3.13 python3.12 python3.11 python; do
        if "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            "$python" "$root/scripts/environment.py" "$1"
            return
        fi
    done
    echo "error: apic-gym needs Python 3.11 or newer. Install one, or set PYTHON to its path." >&2
    return 1
}
