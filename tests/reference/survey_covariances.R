# Writes survey_covariances.csv: the covariances of two outcomes' means over three years, by area,
# from survey_sample.csv. Run `Rscript survey_covariances.R` in this folder.
# The kept file is from R 4.2.2 with survey 4.1.1.
suppressMessages(library(survey))
d <- read.csv("survey_sample.csv")
d <- d[d$stratum <= 4, ]
# Clusters return in most years, but not in all.
d$year <- 2001 + d$household %% 3
d <- d[d$cluster != d$year - 2000, ]
design <- svydesign(~cluster, strata = ~stratum, weights = ~w, data = d, nest = TRUE)
found <- svyby(~ y + size, ~ area + year, design, svymean, covmat = TRUE)
cells <- data.frame(area = found$area, year = found$year, outcome = rep(c("y", "size"), each = nrow(found)))
pairs <- expand.grid(a = seq_len(nrow(cells)), b = seq_len(nrow(cells)))
pairs <- pairs[cells$area[pairs$a] == cells$area[pairs$b], ]
write.csv(data.frame(
  cells[pairs$a, ], other_year = cells$year[pairs$b], other_outcome = cells$outcome[pairs$b],
  covariance = signif(vcov(found)[as.matrix(pairs)], 12)
), "survey_covariances.csv", row.names = FALSE, quote = FALSE)
