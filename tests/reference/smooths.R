# mgcv's REML fits for tests/terms/test_mgcv.py:  Rscript tests/reference/smooths.R > tests/reference/smooths.json
suppressMessages({library(mgcv); library(jsonlite)})
set.seed(1)

n <- 300
plain <- data.frame(x = round(runif(n), 3), z = round(runif(n), 3), g = factor(sample(letters[1:6], n, TRUE)),
                    h = factor(sample(c("u", "v"), n, TRUE)))
plain[1:2, c("x", "z")] <- c(0, 1, 1, 0)
noise <- function(sd = 0.4) rnorm(n, 0, sd)
effects <- matrix(rnorm(18, 0, 0.6), 6)
plain <- within(plain, {
  additive <- round(sin(2 * pi * x) + cos(5 * z) + noise(), 3)
  peak <- round(2 * exp(-30 * ((x - 0.3)^2 + (z - 0.6)^2)) + z + noise(0.3), 3)
  grouped <- round(sin(4 * x) + effects[g, 1] + effects[g, 2] * x + effects[g, 3] * sin(7 * x) + noise(), 3)
  yes <- rbinom(n, 1, plogis(2 * sin(2 * pi * x)))
})

# Points all over a sphere.
globe <- data.frame(lat = round(asin(runif(n, -1, 1)) * 180 / pi, 1), long = round(runif(n, -180, 180), 1))
globe$y <- with(globe * pi / 180, round(sin(2 * lat) + cos(lat)^2 * sin(2 * long) + noise(), 3))

# A board of 6 by 6 regions, numbered by rows. Region 15 has no data.
board <- data.frame(region = factor(sample(setdiff(1:36, 15), n, TRUE), 1:36), x = round(runif(n), 3))
place <- function(region) cbind((as.integer(region) - 1) %% 6, (as.integer(region) - 1) %/% 6)
board$y <- round(sin(place(board$region)[, 1]) + place(board$region)[, 2] * board$x / 2 + noise(0.6), 3)
nb <- setNames(lapply(1:36, function(j) which(as.matrix(dist(place(1:36)))[j, ] == 1)), 1:36)

# Two arms that a slit parts, with a response that rises along one and falls along the other.
outline <- list(x = c(0, 4, 4, 1, 1, 4, 4, 0), z = c(-1, -1, -0.1, -0.1, 0.1, 0.1, 1, 1))
arms <- data.frame(x = round(runif(2 * n, 0.03, 3.97), 3), z = round(runif(2 * n, -0.97, 0.97), 3))
arms <- head(subset(arms, x < 0.97 | abs(z) > 0.13), n)
arms$y <- with(arms, round(sign(z) * pmax(x - 1, 0) + z + sin(2 * x) * (0.5 - abs(abs(z) - 0.55)) + noise(), 3))
knots <- expand.grid(x = seq(0.4, 3.6, 0.4), z = c(-0.7, -0.4, 0.4, 0.7))

chicks <- transform(as.data.frame(ChickWeight), Chick = factor(as.character(Chick)))
months <- data.frame(temp = as.numeric(nottem), month = rep(1:12, 20))

fit <- function(formula, data, ...) {
  model <- gam(formula, data = data, method = "REML", ...)
  rows <- unique(round(seq(1, nrow(data), length.out = 40)))
  predicted <- predict(model, data[rows, ], se.fit = TRUE, type = "response")
  list(rows = rows - 1, values = as.numeric(predicted$fit), se = as.numeric(predicted$se.fit),
       edf = sum(model$edf) - model$nsdf)
}
# mgcv divides each penalty by its S.scale, so this is the sp at which the penalty itself has the weight given.
scaled <- function(term, data, weight) weight * smoothCon(term, data)[[1]]$S.scale

mcycle <- MASS::mcycle
fits <- list(
  bs = fit(accel ~ s(times, bs = "bs", k = 20), mcycle),
  bs_quadratic = fit(accel ~ s(times, bs = "bs", k = 20, m = c(2, 1)), mcycle),
  ps_third = fit(accel ~ s(times, bs = "ps", k = 20, m = c(2, 3)), mcycle),
  cp = fit(temp ~ s(month, bs = "cp"), months, knots = list(month = c(0, 12))),
  cp_binary = fit(yes ~ s(x, bs = "cp", m = c(1, 1)), plain, family = binomial),
  tp_first = fit(accel ~ s(times, m = 1, k = 20), mcycle),
  tp_third = fit(accel ~ s(times, m = 3, k = 20), mcycle),
  ds = fit(accel ~ s(times, bs = "ds"), mcycle),
  ds_surface = fit(peak ~ s(x, z, bs = "ds", m = c(1, 0.5)), plain),
  ds_quakes = fit(mag ~ s(long, lat, bs = "ds"), quakes),
  gp = fit(accel ~ s(times, bs = "gp"), mcycle),
  gp_stationary = fit(accel ~ s(times, bs = "gp", k = 20, m = c(-2, 10, 1.5)), mcycle),
  gp_surface = fit(peak ~ s(x, z, bs = "gp"), plain),
  gp_spherical = fit(mag ~ s(long, lat, bs = "gp", m = c(1, 15)), quakes),
  gp_matern = fit(accel ~ s(times, bs = "gp", k = 20, m = c(5, 3)), mcycle),
  ad = fit(accel ~ s(times, bs = "ad"), mcycle),
  ad_surface = fit(peak ~ s(x, z, bs = "ad", k = 8, m = 3), plain),
  fs = fit(grouped ~ s(x) + s(x, g, bs = "fs", k = 6), plain),
  fs_chicks = fit(log(weight) ~ s(Time, k = 5) + s(Time, Chick, bs = "fs", k = 4, xt = "cr"), chicks),
  # This criterion has several minima. From its own start mgcv ends at 190.734, and from this one at 190.696.
  sz = fit(grouped ~ s(x) + s(g, x, bs = "sz", k = 6), plain, in.out = list(scale = 0.16, sp = c(
    scaled(s(x), plain, 0.005), scaled(s(g, x, bs = "sz", k = 6), plain, c(0.3, 1e-6, 0.05, 1e4, 1e-3, 1e3))))),
  sz_chicks = fit(log(weight) ~ s(Time, k = 5) + s(Diet, Time, bs = "sz", k = 5), chicks),
  sz_id = fit(log(weight) ~ s(Time, k = 5) + s(Diet, Time, bs = "sz", k = 5, id = 1), chicks),
  sz_two = fit(grouped ~ s(g, x, bs = "sz", k = 6, id = 1) + s(g, h, x, bs = "sz", k = 4, id = 2) + s(x), plain),
  sos = fit(y ~ s(lat, long, bs = "sos"), globe),
  sos_pseudo = fit(y ~ s(lat, long, bs = "sos", m = 2), globe),
  sos_quakes = fit(mag ~ s(lat, long, bs = "sos", k = 30), quakes),
  mrf = fit(y ~ s(region, bs = "mrf", xt = list(nb = nb)), board, drop.unused.levels = FALSE),
  mrf_low_rank = fit(y ~ s(region, bs = "mrf", k = 20, xt = list(nb = nb)), board, drop.unused.levels = FALSE),
  mrf_tensor = fit(y ~ te(region, x, bs = c("mrf", "cr"), k = c(36, 3), xt = list(nb = nb)), board,
                   drop.unused.levels = FALSE),
  so = fit(y ~ s(x, z, bs = "so", k = 20, xt = list(bnd = list(outline))), arms, knots = knots),
  re_tensor = fit(grouped ~ te(x, g, bs = c("cr", "re")), plain),
  re_interaction = fit(grouped ~ s(x) + s(g, bs = "re") + ti(x, g, bs = c("cr", "re")), plain),
  id_levels = fit(grouped ~ g + s(x, by = g, bs = "cr", id = 1), plain),
  id_terms = fit(additive ~ s(x, bs = "bs", id = 1) + s(z, bs = "bs", id = 1), plain),
  fx = fit(accel ~ s(times, bs = "cr", fx = TRUE), mcycle),
  sp = fit(additive ~ s(x, bs = "cr", sp = scaled(s(x, bs = "cr"), plain, 0.05)) +
             s(z, bs = "ps", sp = scaled(s(z, bs = "ps"), plain, 20)), plain),
  sp_thin_plate = fit(additive ~ s(x, m = 3, sp = scaled(s(x, m = 3), plain, 0.001)), plain),
  sp_random = fit(grouped ~ s(g, bs = "re", sp = scaled(s(g, bs = "re"), plain, 30)), plain)
)
tables <- list(plain = plain, globe = globe, board = transform(board, region = as.integer(region)), arms = arms)
version <- as.character(packageVersion("mgcv"))
cat(toJSON(list(mgcv = version, tables = tables, fits = fits), dataframe = "columns", auto_unbox = TRUE, digits = I(6)))
cat("\n")
