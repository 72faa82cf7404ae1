# Saves one made-up table as other programs do. Run in this folder; it needs haven, foreign, openxlsx and LibreOffice.
# damaged.sav is haven.sav with three bytes changed.
set.seed(1)
n <- 24
arms <- c(placebo = 1, low = 2, "höch" = 3)
d <- data.frame(
  arm = factor(rep(names(arms), n / 3), names(arms)), site = rep(c("north", "south"), each = n / 2),
  day = as.Date("2023-12-25") + sample(40, n), dose = round(runif(n, 1, 9), 3), y = round(rnorm(n, 10), 4)
)
d$dose[5] <- NA
write.csv(d, "trial.csv", row.names = FALSE, na = "")
write.csv(data.frame(estimate = coef(lm(y ~ dose + day + site + relevel(arm, "höch"), d))), "lm.csv")

stata <- d
stata$dose <- haven::labelled(replace(d$dose, 5, haven::tagged_na("a")), c(refused = haven::tagged_na("a")))
haven::write_dta(stata, "haven.dta")
# This writer marks no column as a date, and its format declares no encoding.
old <- transform(d, day = as.numeric(day), arm = factor(arm, labels = iconv(levels(arm), "UTF-8", "latin1")))
foreign::write.dta(old, "foreign.dta")
spss <- d
spss$dose <- haven::labelled_spss(replace(d$dose, 5, -99), c(refused = -99), na_range = c(-99, -90))
haven::write_sav(spss, "haven.sav")
haven::write_sav(spss, "haven.zsav", compress = "zsav")
haven::write_xpt(transform(d, arm = as.character(arm)), "haven.xpt")

book <- openxlsx::createWorkbook()
openxlsx::addWorksheet(book, "Trial")
openxlsx::writeData(book, 1, "Results of the trial, 2024", startCol = 2)
openxlsx::mergeCells(book, 1, 2:6, 1)
openxlsx::writeData(book, 1, d, startCol = 2, startRow = 3)
openxlsx::writeFormula(book, 1, sprintf("%.4f*2/2", d$y), startCol = 6, startRow = 4)
openxlsx::writeData(book, 1, "Source: made up", startCol = 2, startRow = n + 5)
openxlsx::addWorksheet(book, "Empty")
openxlsx::saveWorkbook(book, draft <- file.path(tempdir(), "libreoffice.xlsx"))
Sys.unsetenv("LD_LIBRARY_PATH")
for (kind in c("xlsx", "xls", "ods")) system2("soffice", c("--headless", "--convert-to", kind, draft))
