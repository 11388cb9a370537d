#!/usr/bin/env bash
# Run SuCor on Slurm: a job array with a task for each subject, then the group level.
#
#     bash slurm_array.sh BIDS_DIR OUT_DIR [options of sucor ...]
#
# SBATCH_PARTITION, SBATCH_ACCOUNT and their like apply as usual. Set SUCOR to run another command,
# such as apptainer.sh, and SUCOR_WAIT=1 to return only when all is done.
set -euo pipefail

bids=$(realpath "${1:?give BIDS_DIR and OUT_DIR}")
out=$(realpath -m "${2:?give BIDS_DIR and OUT_DIR}")
shift 2
sucor=${SUCOR:-sucor}
resources=(--cpus-per-task="${SUCOR_CPUS:-1}" --mem="${SUCOR_MEM:-4G}" --time="${SUCOR_TIME:-30}")

mkdir -p sucor-logs
subjects=$(mktemp "$PWD/sucor-logs/subjects.XXXXXX")
find -L "$bids" -mindepth 1 -maxdepth 1 -type d -name 'sub-*' -printf '%f\n' | sort >"$subjects"
count=$(wc -l <"$subjects")
((count)) || { echo "$bids has no sub-* folders" >&2; exit 1; }

# Paths and options reach the jobs as arguments, never as part of a script.
array=$(sbatch --parsable --job-name=sucor --array="1-$count" "${resources[@]}" \
    --output='sucor-logs/participant-%A_%a.out' /dev/stdin "$subjects" "$sucor" "$bids" "$out" "$@" <<'JOB'
#!/usr/bin/env bash
subject=$(sed -n "${SLURM_ARRAY_TASK_ID}p" "$1")
exec "$2" "$3" "$4" participant --participant-label "$subject" --nprocs "$SLURM_CPUS_PER_TASK" "${@:5}"
JOB
)
echo "Submitted $count subjects as job ${array%%;*}"

# afterany, so that a subject with bad input does not hold up the summary of the others.
sbatch ${SUCOR_WAIT:+--wait} --job-name=sucor-group --dependency="afterany:${array%%;*}" "${resources[@]}" \
    --output='sucor-logs/group-%j.out' /dev/stdin "$sucor" "$bids" "$out" <<'JOB'
#!/usr/bin/env bash
exec "$1" "$2" "$3" group
JOB
