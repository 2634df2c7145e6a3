#!/usr/bin/env bash
# Installs this checkout as a user would, in a new environment outside it, and runs the demo: from
# a wheel, then from a git URL with a read-only package folder and with no Triton.
set -euo pipefail

repository=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'chmod -R u+w "$work"; rm -rf "$work"' EXIT
cd "$work"
unset PYTHONPATH TENSORSG_QUIET "${!NUMBA_@}" GIT_DIR GIT_INDEX_FILE GIT_WORK_TREE

step() { printf '\n== %s\n' "$*"; }
fail() { echo "failed: $*" >&2; exit 1; }
pip() { env/bin/pip --quiet "$@"; }

# Root would write through any permissions, so it gives up that right.
as_user() {
    local restricted=()
    ((EUID)) || restricted=(setpriv --bounding-set=-dac_override --inh-caps=-dac_override)
    XDG_CACHE_HOME=$work/cache ${restricted[@]+"${restricted[@]}"} "$@"
}

demo() {
    as_user env/bin/tensorsg demo -o "$1" >"$1.out" 2>"$1.err" || fail "$(cat "$1.err")"
    grep -E '^AER [0-9]\.' "$1.out" || fail "the demo's AER is not under 10%"
    [[ -s $1/alignments.png ]] || fail "the demo left no picture"
}

step "a wheel holds every file of the package, and py.typed"
# The checkout may be a plain export, so its files are committed to a repository of their own.
git init --quiet --bare origin
origin() {
    GIT_CONFIG_GLOBAL=/dev/null git --git-dir=origin --work-tree="$repository" \
        -c user.name=test -c user.email=test@example.invalid "$@"
}
origin add --all
origin commit --quiet --message "The checkout"
git clone --quiet origin clone
"${PYTHON:-python3}" -m venv env
pip wheel --no-deps --wheel-dir dist ./clone
wheel=$(echo dist/tensorsg-*.whl)
env/bin/python -m zipfile --list "$wheel" | grep -o '^tensorsg/[^ ]*' | sort >shipped
git -C clone ls-files tensorsg | sort | diff - shipped
grep -x tensorsg/py.typed shipped

step "the demo runs from the wheel"
pip install --no-compile --constraint clone/constraints.txt torch
pip install --no-compile --constraint clone/constraints.txt "$wheel"
demo wheel

step "it runs from a git URL, with a read-only package folder and no Triton"
package=$(echo env/lib/python*/site-packages/tensorsg)
pip uninstall --yes tensorsg
rm -rf "$package"
pip install --constraint clone/constraints.txt "git+file://$work/origin"
pip uninstall --yes triton
chmod -R a-w "$package"
if as_user touch "$package/probe" 2>/dev/null; then fail "the package folder is writable"; fi
if env/bin/python -c 'import triton' 2>/dev/null; then fail "Triton is still there"; fi
demo git
grep -q compiling git.err || fail "the kernels were not compiled afresh"
diff <(grep -v ^Saved wheel.out) <(grep -v ^Saved git.out)

step "a second run finds its kernels in the user's cache"
demo again
if grep compiling again.err; then fail "the kernels were compiled again"; fi

step "with nowhere to cache them, aligning works and says so"
rm -r cache/numba
chmod a-w cache
echo '7 ||| 7' | as_user env/bin/tensorsg align - --fast >links 2>warning || fail "$(cat warning)"
[[ $(<links) == 0-0 ]] || fail "wrong links"
grep -m 1 NUMBA_CACHE_DIR warning

step "all passed"
