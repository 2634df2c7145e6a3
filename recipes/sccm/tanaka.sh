#!/bin/bash
# Tuned phrase-based BLEU on Tanaka's first 10,000 pairs, from three sets of links.
# Usage: tanaka.sh TANAKA FAST_ALIGN_LINKS WORK. Run it again to resume.
set -eu
data=$1 fast_align=$2 work=$3
mkdir -p "$work"
for side in ja en; do head -n 10000 "$data/train.$side" > "$work/train.$side"; done
gzip -cdf "$fast_align" | head -n 10000 > "$work/fast_align.links"
printf "%s\n" "search: {pop_limit: 200, beam: 30}" "tuning: {method: mert, rounds: 5}" > "$work/config.yaml"
{ cat "$work/config.yaml"; echo "model: {lexical: 0}"; } > "$work/sccm.yaml"
pairs=("$work/train.ja" "$work/train.en")
common=(--train "${pairs[@]}" --dev "$data/dev.ja" "$data/dev.en")

tensorsg train sccm "${common[@]}" --config "$work/sccm.yaml" -o "$work/sccm"
tensorsg align --model "$work/sccm/sccm/aligner" "${pairs[@]}" -o "$work/aligner.links"
for name in aligner fast_align; do
    tensorsg train phrase "${common[@]}" --config "$work/config.yaml" --links "$work/$name.links" -o "$work/$name"
done
for name in aligner fast_align sccm; do
    tensorsg translate --model "$work/$name" "$data/test.ja" -o "$work/$name.out"
done
sacrebleu "$data/test.en" -i "$work"/{aligner,fast_align,sccm}.out -tok none --force --paired-bs -f text
