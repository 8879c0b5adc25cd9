#!/bin/sh
# Simulates the archives of this release again, from the recipes beside it.
set -eu
cd "$(dirname "$0")"
for recipe in J*.toml; do
    pulsar=${recipe%.toml}
    pint-jitter simulate "$recipe" -o "$pulsar/L" --set receiver=L
    pint-jitter simulate "$recipe" -o "$pulsar/UHF" --set receiver=UHF --set first_day=1 \
        --set frequency_mhz=820 --set bandwidth_mhz=200
    find "$pulsar" -type f ! -name '*.ar' -delete
done
