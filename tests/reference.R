# Fits each case of a JSON file with R, and prints the answers as JSON: Rscript reference.R CASES
suppressMessages({library(MASS); library(splines); library(sandwich); library(statmod); library(jsonlite)})
invisible(Sys.setlocale("LC_COLLATE", "C"))

answer <- function(case) {
  table <- read.csv(case$path, stringsAsFactors = TRUE, na.strings = c("", "NA"))
  call <- parse(text = case$call)[[1]]
  fit <- eval(call)
  # Restarts reach the exact optimum; a smaller epsilon would also switch off the detection of aliased columns.
  call$mustart <- NULL
  call$etastart <- quote(restart)
  for (turn in 1:40) {
    table$restart <- 0
    table[names(fit$linear.predictors), "restart"] <- fit$linear.predictors
    again <- tryCatch(eval(call), error = function(error) NULL)
    if (is.null(again) || again$deviance > fit$deviance * (1 + 1e-9) && is.null(fit$theta)) break
    moved <- max(abs(again$linear.predictors - fit$linear.predictors)) / max(abs(fit$linear.predictors))
    fit <- again
    if (moved < 1e-12 || max(abs(fit$linear.predictors)) > 18 && fit$family$link %in% c("log", "logit")) break
  }
  spread <- function(values) unname(values[names(coef(fit))])
  list(
    terms = I(names(coef(fit))), estimate = I(spread(coef(fit))), model_std_error = I(spread(sqrt(diag(vcov(fit))))),
    deviance = fit$deviance, null_deviance = fit$null.deviance, aic = fit$aic, log_likelihood = c(logLik(fit)),
    dispersion = summary(fit)$dispersion, theta = fit$theta, rows = nobs(fit),
    settled = exists("moved", inherits = FALSE) && moved < 1e-8 && !fit$boundary,
    extra = if (!is.null(case$extra)) I(unname(eval(parse(text = case$extra)[[1]])))
  )
}

attempt <- function(case) tryCatch(suppressWarnings(answer(case)), error = function(error) list(error = error$message))
cases <- fromJSON(commandArgs(TRUE)[1], simplifyVector = FALSE)
cat(toJSON(lapply(cases, attempt), auto_unbox = TRUE, digits = I(17), na = "null", null = "null"))
