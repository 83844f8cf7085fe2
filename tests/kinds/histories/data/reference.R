# Writes reference.json, the figures from msm and survival that the tests compare with.
# Run it from the project's root: Rscript tests/kinds/histories/data/reference.R
library(msm)
library(survival)

heart <- read.csv("models/heart-transplant/visits.csv")
heart$s <- match(heart$state, c("well", "mild", "severe", "dead"))
heart$first <- !duplicated(heart$person)
heart$row <- seq_len(nrow(heart))
heart$male <- as.numeric(heart$sex == "male")
both_ways <- rbind(c(0, .13, 0, .04), c(.2, 0, .3, .04), c(0, .13, 0, .3), 0)
one_way <- rbind(c(0, .1, 0, .04), c(0, 0, .2, .04), c(0, 0, 0, .3), 0)
no_sudden_death <- replace(both_ways, cbind(2, 4), 0)
every_move <- rbind(c(0, .1, .1, .1), c(.1, 0, .1, .1), c(.1, .1, 0, .1), 0)
mistakes <- rbind(c(0, .05, 0, 0), c(.1, 0, .05, 0), c(0, .1, 0, 0), 0)
tight <- list(fnscale = 4000, reltol = 1e-12, maxit = 1000)

numbers <- function(x) sprintf("[%s]", paste(sprintf("%.10g", x), collapse = ", "))
entry <- function(name, ...) {
  parts <- Filter(length, list(...))
  sprintf('"%s": {\n  %s\n}', name,
          paste(sprintf('"%s": %s', names(parts), sapply(parts, numbers)), collapse = ",\n  "))
}
# Rates are at the covariates' means, and run along the rows of the generator.
figures <- function(name, fit) {
  message(name, ": ", fit$minus2loglik)
  allowed <- t(fit$qmodel$imatrix) == 1
  slopes <- function(all) unlist(lapply(all[seq_len(fit$qcmodel$ncovs) + 1], function(m) t(m)[allowed]))
  errors <- if (fit$emodel$misc) t(fit$Ematrices$baseline)[t(mistakes) > 0]
  entry(name, deviance = fit$minus2loglik, rates = t(fit$Qmatrices$baseline)[allowed],
        log_se = t(fit$QmatricesSE$logbaseline)[allowed], slopes = slopes(fit$Qmatrices),
        slope_se = slopes(fit$QmatricesSE), errors = errors)
}

vague <- transform(heart, s = ifelse(!first & s < 4 & row %% 7 == 0, ifelse(s == 1, 98, 99), s))
mixed <- transform(heart, kind = ifelse(s == 4, 3, ifelse(row %% 3 == 0, 2, 1)))
late <- heart[!heart$first, ]
late <- late[late$person %in% late$person[duplicated(late$person)], ]
by_age <- transform(heart, time = time + ave(age, person, FUN = function(a) a[1]))
repeated <- do.call(rbind, lapply(0:2, function(k)
  transform(heart[heart$person %% 3 >= k, ], person = person + k * 1e6)))
counts <- c(300, 60, 15, 25, 20, 50, 20, 10, 2, 8, 30, 20)
pairs <- data.frame(person = rep(seq_len(sum(counts)), each = 2), time = c(0, 2),
                    s = c(rbind(rep(rep(1:3, each = 4), counts), rep(rep(1:4, 3), counts))))

out <- c(
  figures("exact", msm(s ~ time, person, heart, both_ways, deathexact = 4, control = tight)),
  figures("complete", msm(s ~ time, person, heart, every_move, exacttimes = TRUE, control = tight)),
  figures("timing", msm(s ~ time, person, mixed, every_move, obstype = kind, control = tight)),
  figures("sets", msm(s ~ time, person, vague, both_ways, deathexact = 4, censor = c(98, 99),
                      censor.states = list(1:3, 2:3), control = tight)),
  figures("misclassification", msm(s ~ time, person, heart, one_way, ematrix = mistakes,
                                   deathexact = 4, obstrue = first, control = tight)),
  figures("known mistakes", msm(s ~ time, person, heart, one_way, ematrix = mistakes,
                                deathexact = 4, fixedpars = 6:9, control = tight)),
  figures("first visit", msm(s ~ time, person, late, one_way, ematrix = mistakes, deathexact = 4,
                             initprobs = c(.8, .1, .1, 0), est.initprobs = TRUE, method = "BFGS",
                             control = tight)),
  figures("constant covariate", msm(s ~ time, person, heart, both_ways, deathexact = 4,
                                    covariates = ~ I(donor_age / 10), control = tight)),
  figures("changing covariate", msm(s ~ time, person, heart, both_ways, deathexact = 4,
                                    covariates = ~ I(age / 10), control = tight)),
  figures("shared effect", msm(s ~ time, person, heart, both_ways, deathexact = 4,
                               covariates = ~ male, constraint = list(male = c(1, 2, 3, 4, 2, 1, 2)),
                               control = tight)),
  figures("periods", msm(s ~ time, person, heart, no_sudden_death, deathexact = 4, pci = 5,
                         control = tight)),
  figures("ages", msm(s ~ time, person, by_age, no_sudden_death, deathexact = 4, pci = 50,
                      control = tight)),
  figures("repeated", msm(s ~ time, person, repeated, both_ways, deathexact = 4, control = tight)),
  figures("counts", msm(s ~ time, person, pairs, both_ways, control = tight))
)

breast <- read.csv("tests/kinds/histories/data/breast-retraction.csv")
for (arm in split(breast, breast$treatment)) {
  curve <- survfit(Surv(lower, upper, type = "interval2") ~ 1, data = arm)
  at <- function(t) stepfun(curve$time, c(1, curve$surv))(t)
  before <- at(arm$lower - 1e-9 * (arm$lower == arm$upper & !is.na(arm$upper)))
  chance <- before - ifelse(is.na(arm$upper), 0, at(arm$upper))
  out <- c(out, entry(arm$treatment[1], log_likelihood = sum(log(chance)), time = curve$time,
                      survival = curve$surv))
}
writeLines(c("{", paste(out, collapse = ",\n"), "}"), "tests/kinds/histories/data/reference.json")
