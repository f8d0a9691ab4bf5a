#!/bin/bash
#SBATCH --time=01:00:00
# One run: read this task's row of points.csv, and write its id and value. Put your solver for awk.
set -euo pipefail

IFS=, read -r id R F _ < <(sed -n "$((SLURM_ARRAY_TASK_ID + 1))p" points.csv)
g=$(awk -v R="$R" -v F="$F" 'BEGIN { printf "%.6f", R - F / 400 }')
echo "$id,$g" > "values/$id"
