# The p-values of mgcv and cox.zph for the data sets that power.py sends. mgcv is given the true transformation.
suppressMessages({library(mgcv); library(survival)})

p_value <- function(data) {
  data$g <- factor(data$g)
  data$event <- as.numeric(data$event == "True")
  if (data$departure[1] == "proportionality") return(cox.zph(coxph(Surv(y, event) ~ x, data))$table["x", "p"])
  formula <- if (data$departure[1] == "smooth") y ~ x + s(z) else y ~ x + s(g, bs = "re")
  fit <- switch(data$kind[1],
    continuous = gam(formula, data = transform(data, y = log(expm1(y))), method = "REML"),
    ordinal = gam(formula, family = ocat(R = 5), data = transform(data, y = y + 1), method = "REML"),
    censored = gam(formula, family = cox.ph(), data = data, weights = event, method = "REML"))
  summary(fit)$s.table[1, "p-value"]
}

rows <- read.csv(file("stdin"), colClasses = c(event = "character"))
sets <- split(rows, rows[c("departure", "kind", "replicate")], drop = TRUE)
found <- lapply(sets, function(data) cbind(data[1, c("departure", "kind", "replicate")], R = p_value(data)))
write.csv(do.call(rbind, found), stdout(), row.names = FALSE)
