#!/bin/bash
#SBATCH --time=01:00:00
# One run: read this task's row of the file $POINTS, past the $BEFORE rows of earlier arrays, and
# write its id and value. Put your solver for awk.
set -euo pipefail

IFS=, read -r id R F _ < <(sed -n "$((BEFORE + SLURM_ARRAY_TASK_ID + 1))p" "$POINTS")
g=$(awk -v R="$R" -v F="$F" 'BEGIN { printf "%.6f", R - F / 400 }')
# A task that is killed in mid-write must leave no half of a number.
echo "$id,$g" > "values/.$id"
mv "values/.$id" "values/$id"
