#!/bin/sh
# Set up a virtual environment, without root. The arguments name extras of setup.cfg. Steps already done are skipped.
set -eu
PYTHON=${PYTHON:-python3} VENV=${VENV:-.venv} MPI=${MPI:-auto}

say() { echo "install: $*" >&2; }
pip_install() { "$VENV/bin/python" -m pip install -qq --disable-pip-version-check "$@"; }

if [ ! -x "$VENV/bin/pip" ]; then
    "$PYTHON" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        { say "$PYTHON is older than 3.11. Name another: make install PYTHON=python3.12"; exit 2; }
    "$PYTHON" -m venv "$VENV"
fi
bin=$(cd "$VENV/bin" && pwd)
stamps="$VENV/.installed"
mkdir -p "$stamps"
is_done() { [ "$(cat "$stamps/$1" 2>/dev/null)" = "$2" ]; }
mark_done() { printf '%s' "$2" >"$stamps/$1"; }

# The machine's own tool of this name, passing over those of this or any other virtual environment.
system_tool() (
    IFS=:
    for folder in $PATH; do
        if [ -x "$folder/$1" ] && [ ! -f "$folder/../pyvenv.cfg" ]; then
            echo "$folder/$1"
            return
        fi
    done
)

mpirun='' mpicc='' hdf5=''
if [ "$MPI" != wheel ]; then
    mpirun=$(system_tool mpirun) mpicc=$(system_tool mpicc)
fi
if [ -n "$mpirun" ] && [ -n "$mpicc" ]; then
    if "$mpirun" --version 2>&1 | grep -q 'Open MPI\|OpenRTE'; then family=openmpi; else family=mpich; fi
    h5pcc=$(system_tool h5pcc)
    if [ -n "${HDF5_DIR:-}" ] && grep -qs 'define H5_HAVE_PARALLEL 1' "$HDF5_DIR"/include/H5pubconf*.h; then
        hdf5="HDF5_DIR=$HDF5_DIR"
    elif pkg-config --exists "hdf5-$family" 2>/dev/null; then
        hdf5="HDF5_PKGCONFIG_NAME=hdf5-$family"
    elif [ -n "$h5pcc" ] && [ -f "${h5pcc%/bin/h5pcc}/include/hdf5.h" ]; then
        hdf5="HDF5_DIR=${h5pcc%/bin/h5pcc}"
    fi
fi

setup="$(cksum <setup.cfg) $(pwd)"
for extra in "$@"; do
    is_done "extra-$extra" "$setup" && continue
    say "installing firefly-mpi[$extra]"
    if ! pip_install --editable ".[$extra]"; then
        # lalsuite has no wheel for some platforms, and only real events need it.
        [ "$extra" = events ] || exit 1
        say "going on without lalsuite and gwosc"
        pip_install --editable .
        continue
    fi
    mark_done "extra-$extra" "$setup"
done

if ! is_done mpi "mpirun=$mpirun $hdf5"; then
    [ ! -f "$stamps/launcher-is-ours" ] || rm -f "$bin/mpirun" "$stamps/launcher-is-ours"
    if [ -z "$mpirun" ]; then
        say "the machine has no MPI, so installing the mpich wheel"
        pip_install --force-reinstall mpich
    else
        say "using the machine's MPI, $mpirun"
        "$bin/python" -m pip uninstall --quiet --yes mpich 2>/dev/null
        # A script, not a link: some launchers find their own files by the name that they are called by.
        rm -f "$bin/mpirun"
        printf '#!/bin/sh\nexec "%s" "$@"\n' "$mpirun" >"$bin/mpirun"
        chmod +x "$bin/mpirun"
        touch "$stamps/launcher-is-ours"
        if ! "$bin/python" -c 'import mpi4py; mpi4py.rc.initialize = False; import mpi4py.MPI' 2>/dev/null; then
            say "mpi4py's wheel cannot load this MPI, so building mpi4py"
            MPICC=$mpicc pip_install --force-reinstall --no-deps --no-cache-dir --no-binary mpi4py mpi4py
        fi
    fi
    if [ -n "$hdf5" ]; then
        say "building h5py against the machine's parallel HDF5, which takes a minute or two"
        pip_install --upgrade cython pkgconfig setuptools wheel
        # With build isolation, pip would compile a second mpi4py.
        env "$hdf5" CC="$mpicc" CFLAGS=-O1 HDF5_MPI=ON "$bin/python" -m pip install -qq --force-reinstall \
            --no-deps --no-cache-dir --no-build-isolation --no-binary h5py h5py ||
            say "that failed, so h5py stays serial: rank 0 will write the results alone"
    elif ! "$bin/python" -c 'import h5py, sys; sys.exit(h5py.get_config().mpi)' 2>/dev/null; then
        pip_install --force-reinstall --no-deps --only-binary h5py h5py
    fi
    mark_done mpi "mpirun=$mpirun $hdf5"
    say "ready. Try: $VENV/bin/mpirun -n 2 $VENV/bin/firefly-mpi"
fi
