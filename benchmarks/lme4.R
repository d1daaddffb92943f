# Rscript lme4.R TRAIN TEST: all two-way terms and the cell. Prints the fit's seconds and the RMSE.
suppressMessages(library(lme4))
files <- commandArgs(trailingOnly = TRUE)
read <- function(file) {
  rows <- read.csv(file, colClasses = "factor")
  transform(rows, y = as.numeric(as.character(y)))
}
train <- read(files[1])
test <- read(files[2])
factors <- setdiff(names(train), "y")
terms <- c(factors, combn(factors, 2, paste, collapse = ":"), paste(factors, collapse = ":"))
control <- lmerControl(calc.derivs = FALSE, check.nobs.vs.nlev = "ignore", check.nobs.vs.nRE = "ignore")
seconds <- system.time(fit <- lmer(reformulate(sprintf("(1 | %s)", terms), "y"), train, control = control))
cat(seconds[["elapsed"]], sqrt(mean((predict(fit, test, allow.new.levels = TRUE) - test$y)^2)))
