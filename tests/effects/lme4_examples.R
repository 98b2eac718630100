# Writes lme4_examples.csv: every model in the help of lmer, and some unbalanced ones, by lme4 and lmerTest.
# Run it in this folder.
suppressMessages(library(lmerTest))
data(Orthodont, package = "nlme")
data(Machines, package = "nlme")
Orthodont <- transform(as.data.frame(Orthodont), nsex = as.numeric(Sex == "Male"))
Orthodont$nsexage <- Orthodont$nsex * Orthodont$age
thinned <- function(table) as.data.frame(table)[seq_len(nrow(table))^2 %% 11 > 1, ]

fit <- function(formula, table, ...) {
  control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
  suppressMessages(do.call(lmer, list(formula, table, control = control, ...)))
}
models <- list(
  fm1 = fit(Reaction ~ Days + (Days | Subject), sleepstudy),
  fm1_ML = fit(Reaction ~ Days + (Days | Subject), sleepstudy, REML = FALSE),
  fm2 = fit(Reaction ~ Days + (Days || Subject), sleepstudy),
  orthodont = fit(distance ~ age + (age | Subject) + (0 + nsex | Subject) + (0 + nsexage | Subject), Orthodont),
  thin_sleep = fit(Reaction ~ Days + (Days | Subject), thinned(sleepstudy)),
  thin_machines = fit(score ~ Machine + (0 + Machine | Worker), thinned(Machines)),
  thin_cake = fit(angle ~ recipe + temp + (1 | replicate) + (1 | recipe:replicate), thinned(cake))
)

rows <- function(model, quantity, values) data.frame(model, quantity, value = signif(as.numeric(values), 9))
results <- lapply(names(models), function(name) {
  model <- models[[name]]
  table <- coef(summary(model))
  spreads <- as.data.frame(VarCorr(model))
  is_sd <- is.na(spreads$var2) & spreads$grp != "Residual"
  rbind(
    rows(name, "estimate", table[, 1]), rows(name, "std_error", table[, 2]), rows(name, "pvalue", table[, 5]),
    rows(name, "loglik", logLik(model)), rows(name, "sigma", sigma(model)), rows(name, "sd", sort(spreads$sdcor[is_sd])),
    if (any(!is.na(spreads$var2))) rows(name, "correlation", spreads$sdcor[!is.na(spreads$var2)]),
    rows(name, "fitted", fitted(model)[1:12]), rows(name, "denominator_df", anova(model)$DenDF)
  )
})
comparison <- suppressMessages(anova(models$fm1, models$fm2))
results <- c(results, list(
  rows("fm1", "anova", comparison[2, c("Chisq", "Df", "Pr(>Chisq)")]),
  rows("fm1", "ranef", as.matrix(ranef(models$fm1)$Subject)),
  rows("thin_cake", "ranova", ranova(models$thin_cake)$LRT[-1])
))
write.csv(do.call(rbind, results), "lme4_examples.csv", row.names = FALSE, quote = FALSE)
