#!/usr/bin/env bash
# Makes every run that docs/results.md shows, quickest first. Run it again to resume.
# Usage: run.sh UCI_FOLDER WORKSPACE
set -euo pipefail
here=$(dirname "$0")
uci=${1:?name the folder that holds UCI}
export BPBENCH_WORKSPACE=${2:?name a workspace}

suite=(--suite "$here/suite.yaml")
three_seeds=(--train-seed 0 --train-seed 1 --train-seed 2)
under_two_minutes=kachuee2017,bpbench2026,panwar2020,kamanditya2024-conv,kamanditya2024-conv-rr
under_two_minutes+=,kamanditya2024-no-rr,li2020,kamanditya2024,mousavi2019,seo2022,lenet1d,bpbench2026-ppg
slower=minirocket,jeong2021,mahardika2023,gonzalez2023,gonzalez2023-unet,su2018,baker2021
large=eom2020,schrumpf2021-alexnet,xresnet1d50,miao2020,xresnet1d101,wang2023
large+=,huang2022,schrumpf2021-resnet,slapnicar2019
large_calibrated=joung2023,liu2024,schlesinger2020

bpbench curate "${suite[@]}" --from "$uci"
for protocol in subject calibrated; do
  bpbench evaluate "${suite[@]}" --protocol $protocol --model $under_two_minutes "${three_seeds[@]}"
  bpbench evaluate "${suite[@]}" --protocol $protocol --model $slower,$large,inception1d
done
bpbench evaluate "${suite[@]}" --protocol calibrated "${three_seeds[@]}" \
  --model bpbench2026-calibrated,bpbench2026-ppg-calibrated
bpbench evaluate "${suite[@]}" --protocol calibrated --model poon2005,$large_calibrated,hill2021
bpbench evaluate "${suite[@]}" --protocol random --model kamanditya2024,seo2022 "${three_seeds[@]}"
bpbench evaluate "${suite[@]}" --protocol random --model jeong2021,baker2021

# One network under three splits of the same windows: the suite's records, with no cap.
records=(--db uci --from "$uci" --records "$here/records.txt" --recipe "$here/first-300-s.yaml")
bpbench curate "${records[@]}" --name subjects
bpbench curate "${records[@]}" --name blocks --subjects-from '(Part_\d/\d*)\d$'
network=(--model kamanditya2024 --budget quick --folds 4)
bpbench evaluate "${network[@]}" --dataset subjects "${three_seeds[@]}"
bpbench evaluate "${network[@]}" --dataset blocks "${three_seeds[@]}"
bpbench evaluate "${network[@]}" --dataset subjects --protocol random
