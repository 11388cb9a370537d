#!/usr/bin/env bash
# Run the BIDS-App from its image. It takes the arguments of `sucor`, so it can serve as SUCOR in
# slurm_array.sh.
#
#     SUCOR_IMAGE=sucor.sif ./apptainer.sh BIDS_DIR OUT_DIR participant [options ...]
set -euo pipefail

bids=$(realpath "${1:?give BIDS_DIR and OUT_DIR}")
mkdir -p "${2:?give BIDS_DIR and OUT_DIR}"
out=$(realpath "$2")
shift 2

# Both keep their own paths inside, so that the provenance in the outputs is true outside.
exec apptainer run --cleanenv --no-home --bind "$bids:$bids:ro" --bind "$out:$out" \
    "${SUCOR_IMAGE:-sucor.sif}" "$bids" "$out" "$@"
