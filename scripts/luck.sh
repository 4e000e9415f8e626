#!/usr/bin/env bash
# Finds tests that pass by rounding luck: runs them under other BLAS kernels, with the solvers' inputs moved by 1e-12.
# Arguments go to pytest. The kernels are OpenBLAS's for x86-64; elsewhere only the inputs change.
set -uo pipefail
cd "$(dirname "$0")/.."

status=0 seed=0
for kernel in ${KERNELS:-Prescott SandyBridge Haswell}; do
    seed=$((seed + 1))
    echo "Kernel $kernel, seed $seed"
    OPENBLAS_CORETYPE=$kernel OPENBLAS_NUM_THREADS=1 \
        .venv/bin/python -m pytest -q -n 2 --dist loadfile --nudge "$seed" \
        -m "not other_processes" "$@" || status=1
done
exit $status
