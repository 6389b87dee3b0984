# Writes limma_reference.json, beside this file: Rscript limma_reference.R
suppressMessages({library(edgeR); library(jsonlite)})
set.seed(1)

simulate <- function(samples) {
  n_genes <- 150
  means <- exp(rnorm(n_genes, 3, 1.8))
  of_donors <- matrix(rnorm(n_genes * max(samples$donor), 0, 0.3), n_genes)[, samples$donor]
  effects <- outer(c(rnorm(25, 1, 1), rep(0, n_genes - 25)), samples$condition)
  depths <- exp(rnorm(nrow(samples), 0, 0.4))
  mu <- outer(means, depths) * exp(of_donors + effects)
  matrix(rnbinom(length(mu), mu = mu, size = 1 / exp(rnorm(n_genes, -2.5, 1))), n_genes)
}

# One condition against the first, with limma's and edgeR's own steps, and scsel's three changes:
# the filter on expected counts, weights without the donors' levels, and the cap on the prior.
contrast <- function(counts, samples, formula, condition) {
  used <- samples$condition %in% c(0, condition)
  samples <- samples[used, ]
  counts <- counts[, used]
  design <- model.matrix(formula, samples)
  own <- grep("condition", colnames(design))
  sizes <- colSums(counts)
  expected <- rowMeans(t(t(counts) / sizes)) * min(tapply(sizes, samples$condition, median))
  kept <- filterByExpr(counts, group = factor(samples$condition)) & expected >= 3
  v <- voom(calcNormFactors(DGEList(counts[kept, ])), design, save.plot = TRUE)
  is_paired <- anyDuplicated(samples$donor) > 0
  if (is_paired) {
    plain <- fitted(lmFit(v$E, model.matrix(~ factor(condition), samples)))
    logs <- t(t(plain) + log2((v$targets$lib.size + 1) / 1e6))
    v$weights[] <- approx(v$voom.line, xout = logs, rule = 2, ties = mean)$y^-4
  }
  fit <- eBayes(lmFit(v, design))
  df <- fit$df.residual[1]
  most <- if (is_paired) 4 else min(4, df)
  if (fit$df.prior > most) {
    # The prior's scale is that which gives the mean log variance, as in Smyth (2004).
    logs <- log(fit$sigma^2) - digamma(df / 2) + log(df / 2)
    prior <- exp(mean(logs) + digamma(most / 2) - log(most / 2))
    variances <- (most * prior + df * fit$sigma^2) / (most + df)
    fit$t <- fit$coefficients / fit$stdev.unscaled / sqrt(variances)
    fit$p.value <- 2 * pt(-abs(fit$t), most + df)
  }
  list(genes = which(kept) - 1, lfc = unname(fit$coefficients[, own]), t = unname(fit$t[, own]),
       p = unname(fit$p.value[, own]))
}

analyse <- function(samples, formula) {
  counts <- simulate(samples)
  contrasts <- lapply(seq_len(max(samples$condition)), contrast, counts = counts,
                      samples = samples, formula = formula)
  list(samples = samples, counts = counts, contrasts = contrasts)
}

paired <- ~ factor(donor) + factor(condition)
cases <- list(
  paired = analyse(expand.grid(condition = 0:1, donor = 1:4), paired),
  three_conditions = analyse(expand.grid(condition = 0:2, donor = 1:3), paired),
  uneven = analyse(
    data.frame(condition = rep(0:1, c(5, 6)), donor = 1:11, age = sample(20:70, 11),
               sex = rep(c("f", "m"), length.out = 11)),
    ~ age + sex + factor(condition)
  ),
  many_donors = analyse(data.frame(condition = rep(0:1, 12), donor = 1:24), ~ factor(condition)),
  few_donors = analyse(data.frame(condition = rep(0:1, 3), donor = 1:6), ~ factor(condition))
)
versions <- sapply(c("base", "limma", "edgeR"), function(name) format(packageVersion(name)))
write_json(list(versions = as.list(versions), cases = cases), "limma_reference.json",
           digits = I(10), auto_unbox = TRUE)
