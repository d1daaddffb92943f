# Stores lme4's answers for five of its own example tables (GPL-2 or later, from Davies and
# Goldsmith, Box and Tiao, and Cook). Run it in this folder: Rscript textbook.R
library(lme4)

answers <- function(name, rows, formula) {
  control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
  fit <- lmer(formula, data = rows, control = control)
  variances <- as.data.frame(VarCorr(fit))
  part <- getME(fit, c("L", "Lambdat", "Zt", "RZX", "RX"))
  random <- solve(part$L, solve(part$L, part$Lambdat %*% part$Zt, system = "P"), system = "L")
  fixed <- (1 - as.vector(crossprod(random, part$RZX))) / part$RX[1, 1]
  rows$prediction <- signif(fitted(fit), 8)
  rows$std_error <- signif(sigma(fit) * sqrt(colSums(random^2) + fixed^2), 8)
  write.csv(rows, paste0(name, ".csv"), row.names = FALSE, quote = FALSE)
  data.frame(table = name, term = variances$grp, variance = signif(variances$vcov, 8))
}

named <- function(rows, ...) setNames(rows[c(...)], c("y", "a", "b", "c")[seq_along(c(...))])
variances <- rbind(
  answers("Dyestuff", named(Dyestuff, "Yield", "Batch"), y ~ (1 | a)),
  answers("Dyestuff2", named(Dyestuff2, "Yield", "Batch"), y ~ (1 | a)),
  answers("Penicillin", named(Penicillin, "diameter", "plate", "sample"), y ~ (1 | a) + (1 | b)),
  answers("Pastes", named(Pastes, "strength", "batch", "sample"), y ~ (1 | a) + (1 | b)),
  answers(
    "cake", named(cake, "angle", "recipe", "replicate", "temp"),
    y ~ (1 | a) + (1 | b) + (1 | c) + (1 | a:b) + (1 | a:c) + (1 | b:c)
  )
)
write.csv(variances, "textbook-variances.csv", row.names = FALSE, quote = FALSE)
