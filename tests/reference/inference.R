# Writes inference.json: Rscript tests/reference/inference.R > tests/reference/inference.json
# Coefficients are turned into those of a transformation model, and their errors with them by the delta method.
suppressMessages({library(survival); library(sandwich); library(ordinal); library(lme4); library(jsonlite)})

# A location-scale model with the covariance of (intercept, slopes, log scale) has the shift -slopes / scale.
shift_errors <- function(slopes, scale, covariance) {
  jacobian <- cbind(0, diag(-1 / scale, length(slopes)), slopes / scale)
  list(coef = unname(-slopes / scale), se = unname(sqrt(diag(jacobian %*% covariance %*% t(jacobian)))))
}
of_survreg <- function(fit, covariance = vcov(fit)) shift_errors(coef(fit)[-1], fit$scale, covariance)
of_glm <- function(fit, covariance) list(coef = unname(-coef(fit)[-1]), se = unname(sqrt(diag(covariance))[-1]))
of_coxph <- function(fit) list(coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))))

weibull <- survreg(Surv(futime, status) ~ trt + age + risk, retinopathy)
bacteria <- MASS::bacteria
logistic <- glm(y ~ ap + week, binomial, bacteria)
weighted <- glm(y ~ ap + week, quasibinomial, bacteria, weights = 1 + week / 7)
ordered <- clm(rating ~ temp + contact, data = wine)
nominal <- clm(rating ~ temp, nominal = ~contact, data = wine)
zph <- cox.zph(coxph(Surv(time, status) ~ trt + karno + celltype + age, veteran))$table
relative_sd <- function(fit) unname(getME(fit, "theta"))

cat(toJSON(list(
  versions = sapply(c("survival", "sandwich", "ordinal", "lme4"), function(p) format(packageVersion(p)), simplify = FALSE),
  survreg_cluster = of_survreg(survreg(Surv(futime, status) ~ trt + age + risk, retinopathy, cluster = id)),
  survreg_vcovCL = of_survreg(weibull, vcovCL(weibull, cluster = retinopathy$id)),
  glm_weights = of_glm(weighted, vcovHC(weighted, "HC0")),
  glm_vcovCL = of_glm(logistic, vcovCL(logistic, cluster = ~ID)),
  coxph_cluster = of_coxph(coxph(Surv(futime, status) ~ trt + age + risk, retinopathy, cluster = id)),
  coxph_recurrent = of_coxph(coxph(Surv(tstart, tstop, status) ~ treat + age, cgd, cluster = id)),
  clm = list(coef = unname(coef(ordered)), vcov = unname(vcov(ordered))),
  clm_nominal = list(coef = unname(coef(nominal)), se = unname(sqrt(diag(vcov(nominal)))),
                     lr = anova(ordered, nominal)$LR.stat[2], p = anova(ordered, nominal)[["Pr(>Chisq)"]][2]),
  lmer_intercept = relative_sd(lmer(Reaction ~ Days + (1 | Subject), sleepstudy)),
  lmer_slope = relative_sd(lmer(Reaction ~ Days + (Days || Subject), sleepstudy)),
  cox_zph = as.list(zph[, "p"])
), auto_unbox = TRUE, digits = 8), "\n", sep = "")
