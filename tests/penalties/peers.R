# Writes peers.json, from the project's root: Rscript tests/penalties/peers.R. Needs mgcv, glmnet and nanoparquet.
suppressMessages({library(mgcv); library(glmnet); library(nanoparquet)})
invisible(Sys.setlocale("LC_COLLATE", "C"))
health <- read_parquet("sample_data/randhie.parquet")[1:4000, ]
health$part <- seq_len(4000) %% 4
health$any <- 1 * (health$mdvis > 0)
health$size <- 1 + seq_len(4000) %% 3
flights <- na.omit(read_parquet("sample_data/flights.parquet")[1:5000, c("late", "hour", "distance", "carrier", "origin")])
flights$carrier <- factor(flights$carrier)

smoothed <- function(fit, term) {
  places <- lapply(fit$smooth, function(each) each$first.para:each$last.para)
  random <- sapply(fit$smooth, inherits, "random.effect")
  list(
    estimate = coef(fit)[[term]], std_error = sqrt(vcov(fit)[term, term]), deviance = deviance(fit),
    edf = sapply(places, function(own) sum(fit$edf[own])), std_dev = sqrt(fit$sig2 / fit$sp[random]),
    fitted = fitted(fit)[1:5], fitted_error = predict(fit, se.fit = TRUE)$se.fit[1:5]
  )
}
# bam estimates the strengths on the working model, as srb does.
tight <- list(epsilon = 1e-10, maxit = 100)
figures <- list(
  linear = smoothed(gam(mdvis ~ s(disea, bs = "cr") + s(lpi, bs = "cr", k = 6) + idp, data = health, weights = size, method = "REML"), "idp"),
  poisson = smoothed(bam(mdvis ~ s(disea, bs = "cr") + idp + offset(log(size)), poisson, health, control = tight), "idp"),
  logistic = smoothed(bam(late ~ s(hour, bs = "cr") + distance + s(carrier, bs = "re"), binomial, flights, control = tight), "distance")
)

x <- model.matrix(~ lncoins + idp + lpi + fmde + physlm + disea + hlthg + hlthf + hlthp, health)[, -1]
validated <- function(y, family, alpha, ...) {
  fit <- cv.glmnet(x, y, family = family, alpha = alpha, foldid = health$part + 1, control = list(thresh = 1e-13), ...)
  # With its own grid, cv.glmnet would interpolate between each fold's strengths.
  fit <- cv.glmnet(x, y, family = family, alpha = alpha, foldid = health$part + 1, control = list(thresh = 1e-13), lambda = fit$lambda, ...)
  list(
    lambda = fit$lambda[2:20], cv_deviance = fit$cvm[2:20], cv_std_error = fit$cvsd[2:20], nonzero = fit$nzero[2:20],
    lambda_1se = fit$lambda.1se, estimates = coef(fit, "lambda.1se")[, 1]
  )
}
figures$lasso <- validated(health$any, "binomial", 1)
figures$`elastic-net` <- validated(health$mdvis, "poisson", 0.3, offset = log(health$size), weights = 4 - health$size)

as_json <- function(value) {
  if (!is.list(value)) return(paste0("[", paste(sprintf("%.10g", value), collapse = ", "), "]"))
  paste0("{\n", paste0('"', names(value), '": ', sapply(value, as_json), collapse = ",\n"), "\n}")
}
writeLines(as_json(figures), "tests/penalties/peers.json")
