# Rscript tests/reference/steps.R > tests/reference/steps.json
suppressMessages({ library(survival); library(rms); library(glmnet); library(jsonlite) })

estimates <- function(fit, which = names(coef(fit))) {
  list(coef = unname(coef(fit)[which]), se = unname(sqrt(diag(as.matrix(vcov(fit)))[which])))
}
cox <- function(data, formula, ours, rows, query = NULL) {
  c(list(data = data, formula = ours, query = query), estimates(coxph(formula, rows)))
}
curve <- function(formula, rows, times) {
  found <- summary(survfit(formula, rows, conf.type = "log-log"), times = times, extend = TRUE)
  list(times = times, survival = found$surv, lower = found$lower, upper = found$upper)
}
ordinal <- function(family) {
  fit <- orm(mpg ~ wt + hp, mtcars, family = family, eps = 1e-10, maxit = 100)
  slopes <- c("wt", "hp")
  list(coef = unname(coef(fit)[slopes]), se = unname(sqrt(diag(vcov(fit))[slopes])),
       intercepts = unname(head(coef(fit), -2)), log_likelihood = as.numeric(logLik(fit)))
}
aged <- transform(subset(flchain, futime > 0), exit = age + futime / 365.25)
exponential <- survreg(Surv(time, status) ~ karno + trt, veteran, dist = "exponential")

# The same full likelihood as a binomial model of each row at each event time (Prentice and Gloeckler 1978).
times <- sort(unique(veteran$time[veteran$status == 1]))
periods <- subset(merge(veteran, data.frame(at = head(times, -1))), at <= time)
grouped <- glm(status * (at == time) ~ trt + karno + age + factor(at), binomial("cloglog"), periods, epsilon = 1e-14)

# Birth weights, with every tenth row in the same fold.
births <- MASS::birthwt
covariates <- as.matrix(births[c("age", "lwt", "smoke", "ptl", "ht", "ui", "ftv")])
path <- cv.glmnet(scale(covariates), births$low, family = "binomial", standardize = FALSE, thresh = 1e-12,
                  foldid = (seq_len(nrow(births)) - 1) %% 10 + 1)

cat(toJSON(list(
  versions = sapply(c("survival", "rms", "glmnet"), function(name) as.character(packageVersion(name))),
  coxph = list(
    lung = cox("survival/cancer", Surv(time, status) ~ age + sex, "Surv(time, status) ~ age + sex", lung),
    veteran = cox("survival/veteran", Surv(time, status) ~ trt + karno + age,
                  "Surv(time, status) ~ trt + karno + age", veteran),
    gbsg = cox("survival/gbsg", Surv(rfstime, status) ~ hormon + age + size + nodes + pgr,
               "Surv(rfstime, status) ~ hormon + age + size + nodes + pgr", gbsg),
    strata = cox("survival/rotterdam", Surv(dtime, death) ~ age + nodes + hormon + strata(size),
                 "Surv(dtime, death) | size ~ age + nodes + hormon", rotterdam),
    late_entry = cox("survival/flchain", Surv(age, exit, death) ~ sex + kappa,
                     "Surv(age, age + futime / 365.25, death) ~ sex + kappa", aged, "futime > 0"),
    counting = cox("survival/heart", Surv(start, stop, event) ~ age + surgery,
                   "Surv(start, stop, event) ~ age + surgery", heart)
  ),
  survfit = list(
    lung = curve(Surv(time, status) ~ 1, lung, c(5, 100, 310.5, 700, 883, 1000)),
    strata = curve(Surv(time, status) ~ sex, lung, c(100, 310.5, 700, 900)),
    late_entry = curve(Surv(start, stop, event) ~ 1, heart, c(10, 50, 200, 1000))
  ),
  orm = list(logistic = ordinal("logistic"), normal = ordinal("probit")),
  grouped = list(coef = unname(coef(grouped)[2:4]), log_likelihood = as.numeric(logLik(grouped))),
  survreg = c(estimates(exponential), list(log_likelihood = exponential$loglik[2])),
  cv_glmnet = list(chosen = path$lambda.min)
), auto_unbox = TRUE, digits = 10, null = "null"), "\n")
