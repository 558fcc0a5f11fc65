#!/bin/sh
# Cycle a compiled model from the command line. Run it in an empty directory.
set -e
cc -O2 -o lorenz96 "$(dirname "$0")/lorenz96.c" -lm
./lorenz96 twin
fastda assimilate --model-command './lorenz96 {input} {output} {steps}' \
    --ensemble members.npy --observations observations.csv \
    --halfwidth 7 --inflation adaptive --out run --analysis analysis.npy
./lorenz96 analysis.npy
