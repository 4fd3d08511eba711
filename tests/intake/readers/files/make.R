# Writes the synthetic files beside it: Rscript make.R, in this folder, with the package haven.
library(haven)

people <- data.frame(
  id = c(100000, 2, 3),
  entry = as.Date(c("2021-03-01", "1959-12-31", NA)),
  seen = as.POSIXct(c("2021-03-14 02:30:15", "9999-12-31 00:00:00", NA), tz = "UTC"),
  age = c(61.5, 0.1, NA),
  site = c("Genève", "007", "")
)
attr(people$age, "label") <- "Age at entry"
arm <- c("Usual care" = 0, Treated = 1)

sas <- people
sas$arm <- c(1, 0, tagged_na("A"))
attr(sas$entry, "format.sas") <- "MMDDYYS10"
suppressWarnings(write_sas(sas, "people.sas7bdat"))
write_xpt(sas, "people.xpt", version = 5)

stata <- people
stata$arm <- labelled(c(1, 0, tagged_na("a")), arm)
attr(stata$entry, "format.stata") <- "%tdnn/dd/CCYY"
stata$month <- structure(c(734, 735, 736), format.stata = "%tm")
write_dta(stata, "people.dta")

spss <- people
spss$arm <- labelled_spss(c(1, 0, 99), arm, na_values = 99)
write_sav(spss, "people.sav")

r <- spss
r$dose <- factor(c("none", "high", NA), c("none", "low", "high"), ordered = TRUE)
r$stay <- as.difftime(c(36, 1.5, NA), units = "hours")
r$smoker <- c(TRUE, FALSE, NA)
r$row <- 1:3
r$notes <- list(1, "a", NULL)
r$scaled <- cbind(1:3, 4:6)
saveRDS(r, "people.rds")
stays <- data.frame(id = 2L, start = 1, end = 2)
save(people, stays, file = "both.RData")
