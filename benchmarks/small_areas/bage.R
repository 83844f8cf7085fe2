# Times bage on a table of cells: Rscript bage.R FILE
# The terms are those of data.mortality_model. bage's defaults give them the same kinds of prior,
# and give the model a dispersion. A tiny fit comes first, to load what a fit needs.
suppressPackageStartupMessages(library(bage))

cells <- read.csv(commandArgs(TRUE)[1], colClasses = c(age = "character"))
model <- function(cells) {
  mod_pois(
    events ~ age + age:sex + time + age:time + region + age:region + region:time,
    data = cells, exposure = exposure
  )
}
seconds <- function(work) sum(system.time(suppressMessages(work))[1:2])

tiny <- cells[cells$age %in% 70:74 & cells$region %in% unique(cells$region)[1:3], ]
invisible(seconds(augment(fit(model(tiny)))))

set.seed(1)
fitting <- seconds(fitted <- fit(model(cells)))
augmenting <- seconds(augment(fitted))
cat(sprintf(
  '{"version": "%s", "draws": %d, "fit": %f, "augment": %f}\n',
  packageVersion("bage"), n_draw(fitted), fitting, augmenting
))
