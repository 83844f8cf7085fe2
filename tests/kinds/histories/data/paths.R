# Writes paths.json: fits by msm with hidden states, each with its Viterbi path.
# Run it from the project's root: Rscript tests/kinds/histories/data/paths.R
library(msm)
stopifnot(packageVersion("msm") >= "1.7.1")  # which mended the Viterbi algorithm's first step

heart <- read.csv("models/heart-transplant/visits.csv")
heart$s <- match(heart$state, c("well", "mild", "severe", "dead"))
heart$first <- !duplicated(heart$person)
heart$male <- as.numeric(heart$sex == "male")
heart$score <- with(heart, ifelse(s == 4, 999, 100 - 20 * s + 4 * male + 14 * sin(seq_along(s))))
late <- heart[!heart$first, ]
late <- late[late$person %in% late$person[duplicated(late$person)], ]
one_way <- rbind(c(0, .1, 0, .04), c(0, 0, .2, .04), c(0, 0, 0, .3), 0)
mistakes <- rbind(c(0, .05, 0, 0), c(.1, 0, .05, 0), c(0, .1, 0, 0), 0)
normals <- list(hmmNorm(80, 10), hmmNorm(60, 10), hmmNorm(40, 10), hmmIdent(999))
tight <- list(fnscale = 4000, reltol = 1e-14, maxit = 10000)

# Deaths are ordinary visits here, because viterbi.msm takes them so even when they are dated.
fits <- list(
  "mistakes by donor" = msm(s ~ time, person, heart, one_way, ematrix = mistakes, obstrue = first,
                            misccovariates = ~ I(donor_age / 10), control = tight),
  "first state by donor" = msm(s ~ time, person, late, one_way, ematrix = mistakes,
                               initprobs = c(.8, .1, .1, 0), est.initprobs = TRUE,
                               initcovariates = ~ I(donor_age / 10), method = "BFGS", control = tight),
  "outcome" = msm(score ~ time, person, heart, one_way, hmodel = normals,
                  hcovariates = list(~ male, ~ male, ~ male, NULL),
                  hconstraint = list(male = c(1, 1, 1)), control = tight)
)
entry <- function(name) {
  found <- viterbi.msm(fits[[name]])
  sprintf('"%s": {\n  "deviance": %.10g,\n  "mean_chances": [%s],\n  "path": "%s"\n}', name,
          fits[[name]]$minus2loglik, toString(round(colMeans(found$pstate), 7)),
          paste(found$fitted, collapse = ""))
}
writeLines(c("{", paste(sapply(names(fits), entry), collapse = ",\n"), "}"),
           "tests/kinds/histories/data/paths.json")
