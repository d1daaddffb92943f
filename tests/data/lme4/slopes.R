# Stores lme4's answers with random slopes, for sleepstudy (lme4; from Belenky and others) and for
# Exam and Contraception (mlmRev; from Goldstein and others, and Huq and Cleland). Both packages are
# GPL-2 or later. Run it in this folder: Rscript slopes.R
library(lme4)

answers <- function(name, y, x, a, family = NULL) {
  rows <- data.frame(y, x, a)
  centred <- transform(rows, x = x - mean(x))
  formula <- y ~ x + (1 + x || a)
  fit <- if (is.null(family)) {
    lmer(formula, centred, control = lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10)))
  } else {
    glmer(formula, centred, family)
  }
  rows$slope <- signif(coef(fit)$a[as.character(a), "x"], 6)
  rows$prediction <- signif(fitted(fit), 6)
  write.csv(rows, gzfile(paste0(name, ".csv.gz")), row.names = FALSE, quote = FALSE)
  sds <- c(sapply(VarCorr(fit), attr, "stddev"), sigma(fit))
  figures <- signif(c(sds, coef(summary(fit))["x", 1:2]), 7)
  data.frame(table = name, t(setNames(figures, c("sd", "slope_sd", "noise_sd", "slope", "std_error"))))
}

found <- rbind(
  with(sleepstudy, answers("sleepstudy", Reaction, Days, Subject)),
  with(mlmRev::Exam, answers("Exam", round(normexam, 4), round(standLRT, 4), school)),
  with(mlmRev::Contraception, answers("Contraception", +(use == "Y"), +(urban == "Y"), district, binomial))
)
write.csv(found, "slopes.csv", row.names = FALSE, quote = FALSE)
