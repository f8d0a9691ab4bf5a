#!/bin/bash
# Ask for points, run each as one task of a Slurm job array, and tell the values: up to $1 rounds.
# It can be stopped and started again, best once its tasks have ended, or their points are run twice.
# It is tested with a stand-in for sbatch, not on a cluster.
# Exit status: 0 converged, 3 ended without converging, 4 not ended yet; any other is an error.
set -euo pipefail
shopt -s nullglob

rounds=${1:-100}
# Slurm's default MaxArraySize of 1,001 allows no index over 1,000.
most_tasks=${MOST_TASKS:-1000}

# A value stays in values/ until the store has it, and then moves to told/.
tell_values() {
    local files=(values/*)
    [ "${#files[@]}" -gt 0 ] || return 1
    { echo "id,g"; printf '%s\0' "${files[@]}" | xargs -0 cat; } > results.csv || exit
    jaxrel tell model.py --store runs.sqlite --network-store results.csv || exit
    printf '%s\0' "${files[@]}" | xargs -0 sh -c 'mv "$@" told/' move || exit
}

# Tasks of a stopped script may still be reading its points, so each round has a file of its own.
ask_for_points() {
    points=$(mktemp points/XXXXXX)
    jaxrel ask model.py --store runs.sqlite --network-store --target-cov 0.05 --save bar.jaxrel \
        > "$points"
    count=$(($(wc -l < "$points") - 1))
    [ "$count" -gt 0 ] || exit 0
}

mkdir -p points values told
tell_values || true
for _ in $(seq "$rounds"); do
    ask_for_points
    for ((before = 0; before < count; before += most_tasks)); do
        tasks=$((count - before < most_tasks ? count - before : most_tasks))
        # A task that dies leaves no value, and its point is asked for again.
        POINTS=$points BEFORE=$before sbatch --wait --array="1-$tasks" task.sh || true
    done
    tell_values || echo "No task of this round gave a value: see slurm-*.out." >&2
done
ask_for_points
echo "After $rounds rounds the study still waits for $count runs: start this again." >&2
exit 4
