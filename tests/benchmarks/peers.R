# R's fixest, as peers.py runs the others: `peers.R PATH FAMILY RESPONSE ABSORBED`, the last with commas between.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(fixest))
setFixest_nthreads(0)
table <- nanoparquet::read_parquet(arguments[1])
absorbed <- strsplit(arguments[4], ",")[[1]]
numbers <- setdiff(names(table), c(arguments[3], absorbed))
formula <- as.formula(paste(arguments[3], "~", paste(numbers, collapse = "+"), "|", paste(absorbed, collapse = "+")))
fit <- if (arguments[2] == "linear") feols else fepois
model <- fit(formula, table, vcov = "iid", lean = TRUE, notes = FALSE)
cat("{", paste0(sprintf('"%s": [%.15g, %.15g]', numbers, coef(model), se(model)), collapse = ", "), "}\n")
