# Makes the two reference tables from R's own copy of the trial, with no code of ours.
#
#   Rscript tests/reference/make.R FOLDER
#
# It needs the package survival. With geepack too, it prints the unweighted coefficients.
library(survival)
folder <- commandArgs(trailingOnly = TRUE)[1]
tau <- 28
washout <- 6
starts <- seq(0, 168 - tau, by = 28)

merged_episodes <- function(rows, follow_up) {
  rows <- rows[!is.na(rows$ivstart) & rows$ivstart <= follow_up, ]
  start <- end <- numeric()
  for (i in order(rows$ivstart)) {
    last <- length(end)
    if (last && rows$ivstart[i] <= end[last]) {
      end[last] <- max(end[last], rows$ivstop[i] + washout)
    } else {
      start <- c(start, rows$ivstart[i])
      end <- c(end, rows$ivstop[i] + washout)
    }
  }
  end[end >= follow_up] <- Inf
  list(start = start, end = end)
}

windows_of <- function(rows) {
  follow_up <- as.numeric(rows$end.dt[1] - rows$entry.dt[1])
  episodes <- merged_episodes(rows, follow_up)
  t <- starts[starts < follow_up]
  inside <- sapply(t, function(now) any(episodes$start <= now & now < episodes$end))
  changes <- c(episodes$start, episodes$end, Inf)
  change <- sapply(t, function(now) min(changes[changes > now]))
  data.frame(
    subject_id = rows$id[1], t, inside, time = pmin(change, follow_up) - t,
    event = as.integer(is.finite(change)), trt = rows$trt[1], fev = rows$fev[1]
  )
}

restricted_mean <- function(time, event) {
  curve <- survfit(Surv(time, event) ~ 1, se.fit = FALSE)
  before <- curve$time < tau
  sum(diff(c(0, curve$time[before], tau)) * c(1, curve$surv[before]))
}

jackknife <- function(time, event) {
  n <- length(time)
  cell <- paste(pmin(time, tau), event)
  first <- which(!duplicated(cell))
  without <- sapply(first, function(i) if (n > 1) restricted_mean(time[-i], event[-i]) else 0)
  n * restricted_mean(time, event) - (n - 1) * without[match(cell, cell[first])]
}

rows <- do.call(rbind, lapply(split(rhDNase, rhDNase$id), windows_of))
for (outcome in c("onset", "recovery")) {
  rows$at_risk <- as.integer(rows$inside == (outcome == "recovery"))
  rows$pseudo <- NA
  for (now in starts) {
    own <- rows$t == now & rows$at_risk == 1
    if (any(own)) rows$pseudo[own] <- jackknife(rows$time[own], rows$event[own])
  }
  write.csv(
    rows[c("subject_id", "t", "at_risk", "time", "event", "pseudo")],
    file.path(folder, sprintf("rhdnase_%s_windows.csv", outcome)),
    row.names = FALSE, quote = FALSE, na = ""
  )
  if (requireNamespace("geepack", quietly = TRUE)) {
    fit <- geepack::geeglm(pseudo ~ trt + fev, id = subject_id, data = rows[rows$at_risk == 1, ])
    print(coef(summary(fit))[1:2], digits = 12)
  }
}
