# Writes lme4.json. Run in this folder: Rscript lme4.R
suppressMessages({library(lmerTest); library(emmeans)})
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-11, maxfun = 1e5), calc.derivs = FALSE)
numbers <- function(x) paste0("[", paste(sprintf("%.12g", x), collapse = ", "), "]")
cases <- list(
  c("Dyestuff", "Yield ~ 1 + (1|Batch)"),
  c("Dyestuff2", "Yield ~ 1 + (1|Batch)"),
  c("Penicillin", "diameter ~ 1 + (1|plate) + (1|sample)"),
  c("Pastes", "strength ~ 1 + (1|batch) + (1|batch:cask)"),
  c("cake", "angle ~ recipe * factor(temp) + (1|recipe:replicate)"),
  c("sleepstudy", "Reaction ~ Days + (1|Subject)"),
  c("sleepstudy", "Reaction ~ Days + (Days|Subject)"),
  c("sleepstudy", "Reaction ~ poly(Days, 2) + (1|Subject) + (0 + Days|Subject)"),
  c("Arabidopsis", "log(total.fruits + 1) ~ factor(nutrient) * amd + status + factor(rack) + (1|popu) + (1|gen)"),
  c("InstEval", "y ~ service + (1|s) + (1|d) + (1|dept)")
)
entries <- sapply(cases, function(case) {
  fit <- lmer(as.formula(case[2]), get(case[1]), control = tight)
  small <- nobs(fit) < 1000
  tests <- if (small) anova(fit, type = 2) else NULL
  wald <- if (small && nrow(tests)) car::Anova(fit) else NULL  # lmerTest's type II contrasts are unweighted; car's use V
  paste0(
    '{"data": "', case[1], '", "formula": "', case[2], '",\n "loglik": ', sprintf("%.12g", logLik(fit)),
    ',\n "variances": ', numbers(sort(as.data.frame(VarCorr(fit))$vcov)),
    ',\n "fixed": ', numbers(fixef(fit)), ',\n "se": ', numbers(sqrt(diag(vcov(fit)))),
    ',\n "fitted": ', numbers(head(fitted(fit), 5)),
    ',\n "f": ', numbers(wald$Chisq / wald$Df), ',\n "denominator_df": ', numbers(tests$DenDF), "}"
  )
})
fit <- lmer(log(total.fruits + 1) ~ factor(nutrient) * amd + status + rack + (1|popu) + (1|gen), Arabidopsis, control = tight)
means <- as.data.frame(emmeans(fit, "amd", lmer.df = "satterthwaite", cov.keep = character(0), at = list(nutrient = c(1, 8))))
cat('{"source": "lme4 ', format(packageVersion("lme4")), ", lmerTest ", format(packageVersion("lmerTest")),
    ", car ", format(packageVersion("car")), ", emmeans ", format(packageVersion("emmeans")), '",\n"fits": [\n', paste(entries, collapse = ",\n"), "],\n",
    '"means": {"estimate": ', numbers(means$emmean), ', "se": ', numbers(means$SE), ', "df": ', numbers(means$df),
    ', "lower": ', numbers(means$lower.CL), "}}\n", sep = "", file = "lme4.json")
