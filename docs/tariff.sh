#!/bin/sh
# From a table of motor policies to a validated tariff: sh tariff.sh car.parquet
# The columns are those of dataCar in the R package insuranceData. All files are written to the current folder.
set -e
policies=$1
bands='value = cut(veh_value, c(-Inf, 1, 1.5, 2, 3, Inf))'

# Each fit leaves out the same quarter of the rows.
srb fit "$policies" --define "$bands" --formula 'numclaims ~ factor(agecat) + area + factor(veh_age) + value' \
  --family poisson --exposure exposure --base largest --holdout 0.25 --save frequency.srb
srb fit "$policies" --formula 'I(claimcst0 / numclaims) ~ factor(agecat) + area + gender' --where 'numclaims > 0' \
  --family gamma --link log --weights numclaims --base largest --holdout 0.25 --save severity.srb
srb fit "$policies" --formula 'numclaims ~ area' \
  --family poisson --exposure exposure --holdout 0.25 --save current.srb

# On those rows: is the new frequency better, what does it miss, and does the product match the losses?
srb validate frequency.srb "$policies" --rows held --against current.srb --by veh_body,veh_value --plot frequency.png
srb validate frequency.srb "$policies" --rows held --times severity.srb -y claimcst0 --by agecat,area --plot losses.png
srb predict severity.srb "$policies" --rows fitted --residuals quantile --plot residuals.png -o residuals.csv

srb tariff frequency.srb "$policies" --times severity.srb --plot tariff.png -o tariff.xlsx
srb predict frequency.srb "$policies" --times severity.srb --total --by area --format table
