#!/bin/bash
# Ask for points, run each as one task of a Slurm job array, and tell the values: up to $1 rounds.
# It can be stopped and started again. It is tested with a stand-in for sbatch, not on a cluster.
set -euo pipefail

for _ in $(seq "${1:-100}"); do
    jaxrel ask model.py --store runs.sqlite --target-cov 0.05 --save bar.jaxrel > points.csv
    count=$(($(wc -l < points.csv) - 1))
    [ "$count" -gt 0 ] || break
    rm -rf values && mkdir values
    # A task that dies leaves no value, and its point is asked for again.
    sbatch --wait --array="1-$count" task.sh || true
    { echo "id,g"; cat values/*; } > results.csv
    jaxrel tell model.py --store runs.sqlite results.csv
done
