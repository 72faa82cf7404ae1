# One peer, one process, on the claims table: Rscript penalty_peers.R PEER PATH. Prints a few figures as JSON.
arguments <- commandArgs(trailingOnly = TRUE)
claims <- nanoparquet::read_parquet(arguments[2])
for (name in c("zone", "region", "brand", "area")) claims[[name]] <- factor(claims[[name]])

if (arguments[1] == "bam") {
  formula <- y ~ s(age) + s(malus) + car_age + log_density + s(zone, bs = "re") + region + brand + area
  fit <- mgcv::bam(formula, poisson, claims, offset = log(years), discrete = TRUE, nthreads = parallel::detectCores())
  estimates <- coef(fit)
} else {
  x <- Matrix::sparse.model.matrix(~ age + malus + car_age + log_density + zone + region + brand + area, claims)[, -1]
  fit <- glmnet::cv.glmnet(x, claims$y, family = "poisson", offset = log(claims$years), nfolds = 5)
  estimates <- coef(fit, "lambda.min")[, 1]
}
cat(sprintf('{"car_age": %.8g, "log_density": %.8g}', estimates[["car_age"]], estimates[["log_density"]]))
