# Sourced by the other scripts. `use_environment [EXTRAS]` makes a virtual environment with this
# checkout installed, unless it is up to date, and puts it on the PATH.
# TORSIONMIX_VENV moves it from .venv; PYTHON chooses the interpreter.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

find_python() {
    local candidate
    for candidate in ${PYTHON:-python3 python3.13 python3.12 python3.11 python}; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "torsionmix needs Python 3.11 or later; install it, or set PYTHON to its path" >&2
    return 1
}

use_environment() {
    local extras=${1:-} venv=${TORSIONMIX_VENV:-$root/.venv} python
    local stamp="$venv/installed-${extras:-core}"
    if [ ! -x "$venv/bin/pip" ]; then
        python=$(find_python)
        echo "Making a virtual environment in $venv" >&2
        "$python" -m venv "$venv"
    fi
    # Compiling every module of the dependencies takes most of an installation's time, so Python
    # compiles and keeps those that are used.
    unset PYTHONDONTWRITEBYTECODE
    if ! cmp -s "$root/pyproject.toml" "$stamp"; then
        echo "Installing torsionmix${extras:+[$extras]}" >&2
        "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --no-compile \
            --editable "$root${extras:+[$extras]}"
        cp "$root/pyproject.toml" "$stamp"
    fi
    export PATH="$venv/bin:$PATH"
}

# One test process a core, so each keeps to one thread. Each takes a long stretch of the tests, which
# share their fixtures, and the first to finish takes over half of what another has left.
run_tests() (
    cd "$root"
    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 exec python -m pytest -q -n auto --dist worksteal "$@"
)
