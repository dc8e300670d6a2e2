# Writes mixtools_blocks_h0.3.json. Run it in this folder, with mixtools and jsonlite installed.
library(mixtools)
table <- read.csv("input.csv")
x <- as.matrix(table[, 1:3])
centres <- rowsum(x, table$start) / as.vector(table(table$start))
start <- kmeans(x, centres)$cluster  # npEM's own start, from these centres
out <- list(start = start - 1, npEM = list(), npMSL = list())
for (k in c(1, 15)) {
  shared <- list(x, centres, blockid = c(1, 2, 1), bw = 0.3, eps = 0, maxiter = k, verb = FALSE)
  out$npEM[[as.character(k)]] <- do.call(npEM, shared)$posteriors[, 1]
  out$npMSL[[as.character(k)]] <- do.call(npMSL, c(shared, ngrid = 2000))$posteriors[, 1]
}
jsonlite::write_json(lapply(out, as.list), "mixtools_blocks_h0.3.json", digits = 5, auto_unbox = TRUE)
