# Rscript glmmtmb.R FAMILY TRAIN TEST PREDICTIONS
# The columns are the factors, then the events k and the trials or exposure n. The model has a random
# intercept for each factor, each pair and the cell, and is fitted to cells. Prints the fit's seconds.
suppressMessages(library(glmmTMB))
arguments <- commandArgs(TRUE)
train <- read.csv(arguments[2])
test <- read.csv(arguments[3])
factors <- head(names(train), -2)
terms <- unique(c(as.list(factors), combn(factors, 2, simplify = FALSE), list(factors)))
groups <- function(rows) lapply(terms, function(term) do.call(paste, rows[term]))
ids <- paste0("g", seq_along(terms))

seconds <- system.time({
  cells <- aggregate(train[c("k", "n")], train[factors], sum)
  cells[ids] <- groups(cells)
  left <- if (arguments[1] == "binomial") "cbind(k, n - k) ~" else "k ~ offset(log(n)) +"
  formula <- as.formula(paste(left, paste0("(1 | ", ids, ")", collapse = " + ")))
  model <- glmmTMB(formula, cells, family = arguments[1], se = FALSE)
})[["elapsed"]]

effects <- ranef(model, condVar = FALSE)$cond
link <- fixef(model)$cond[[1]]
for (i in seq_along(ids)) {
  own <- effects[[ids[i]]][match(groups(test)[[i]], rownames(effects[[ids[i]]])), 1]
  link <- link + ifelse(is.na(own), 0, own)
}
write(family(model)$linkinv(link), arguments[4], ncolumns = 1)
message(paste(signif(unlist(VarCorr(model)$cond), 3), collapse = " "))
cat(seconds)
