# Run in this folder. Simulates one small table with a response of each family, and stores what lmer
# and glmmTMB make of it by REML. The covariate z describes a's levels, and x varies from row to row
# and is correlated with a's effect.
library(glmmTMB)
set.seed(1)
a <- sample(30, 900, TRUE, prob = (1:30)^-0.5)
b <- sample(8, 900, TRUE)
of_a <- rnorm(30, 0, 0.6)
rows <- data.frame(a, b, z = round(rnorm(30), 2)[a], x = round(rnorm(900) + of_a[a], 2), n = sample(12, 900, TRUE))
link <- of_a[a] + rnorm(8, 0, 0.4)[b] + matrix(rnorm(240, 0, 0.3), 30)[cbind(a, b)] + 0.3 * rows$z + 0.5 * rows$x
rows$gaussian <- round(link + rnorm(900, 0, 0.8), 3)
rows$binomial <- rbinom(900, rows$n, plogis(link - 1))
rows$poisson <- rpois(900, rows$n * exp(link - 2))
write.csv(rows, "rows.csv", row.names = FALSE)

left <- c(gaussian = "gaussian ~ 1", binomial = "cbind(binomial, n - binomial) ~ 1", poisson = "poisson ~ offset(log(n))")
answers <- NULL
for (family in names(left)) for (covariates in list(NULL, "z", c("z", "x"))) {
  formula <- as.formula(paste(c(left[family], covariates, "(1 | a) + (1 | b) + (1 | a:b)"), collapse = " + "))
  if (family == "gaussian") {
    model <- lme4::lmer(formula, rows, control = lme4::lmerControl("bobyqa"))
    own <- identity
  } else {
    model <- glmmTMB(formula, rows, family = family, REML = TRUE)
    own <- function(parts) parts$cond
  }
  slopes <- own(coef(summary(model)))[covariates, 1:2, drop = FALSE]
  # Under REML, glmmTMB takes the slopes at the joint mode with the effects, which shrinks them.
  if (family != "gaussian") slopes[, 1] <- fixef(update(model, REML = FALSE))$cond[covariates]
  values <- c(
    setNames(sapply(own(VarCorr(model)), c), paste("variance", names(own(VarCorr(model))))),
    setNames(c(slopes), c(sprintf("estimate %s", covariates), sprintf("std_error %s", covariates))),
    setNames(own(ranef(model))$a[, 1], paste("effect", 1:30))
  )
  answers <- rbind(answers, data.frame(family, covariates = paste0("1", paste(covariates, collapse = "")), name = names(values), value = signif(values, 7)))
}
write.csv(answers, "answers.csv", row.names = FALSE)
