# Stores lme4's answers for two small tables. Run it in this folder: Rscript make.R
library(lme4)

answers <- function(name, rows) {
  fit <- lmer(
    y ~ (1 | a) + (1 | b) + (1 | c) + (1 | a:b) + (1 | a:c) + (1 | b:c) + (1 | a:b:c),
    data = rows, weights = w, control = lmerControl(optimizer = "bobyqa")
  )
  variances <- as.data.frame(VarCorr(fit))[c("grp", "vcov")]
  write.csv(setNames(variances, c("term", "variance")), paste0(name, "-variances.csv"), row.names = FALSE)

  # The error of a fitted mean, from the Cholesky factor of the joint equations.
  part <- getME(fit, c("L", "Lambdat", "Zt", "RZX", "RX"))
  random <- solve(part$L, solve(part$L, part$Lambdat %*% part$Zt, system = "P"), system = "L")
  fixed <- (1 - as.vector(crossprod(random, part$RZX))) / part$RX[1, 1]
  cells <- data.frame(
    rows[c("a", "b", "c")],
    prediction = fitted(fit), std_error = sigma(fit) * sqrt(colSums(random^2) + fixed^2)
  )
  cells <- cells[!duplicated(cells[c("a", "b", "c")]), ]
  write.csv(format(cells, digits = 7), paste0(name, "-cells.csv"), row.names = FALSE, quote = FALSE)
}

answers("example", transform(read.csv("../example/rows.csv"), w = 1))

set.seed(1)
rows <- data.frame(
  a = paste0("a", sample(20, 900, TRUE, 1 / 1:20)), b = paste0("b", sample(8, 900, TRUE)),
  c = paste0("c", sample(4, 900, TRUE)), w = round(rlnorm(900), 2) + 0.01
)
effect <- function(sd, ...) {
  margin <- interaction(..., drop = TRUE)
  rnorm(nlevels(margin), 0, sd)[margin]
}
rows$y <- round(with(
  rows,
  effect(2, a) + effect(0.5, b) + effect(1, c) + effect(0.7, a, b) + effect(0.3, a, b, c) + rnorm(900) / sqrt(w)
), 3)
write.csv(rows, "weighted-rows.csv", row.names = FALSE, quote = FALSE)
answers("weighted", rows)
