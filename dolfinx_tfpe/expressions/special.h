/* The functions that UFL lacks, for compiled forms. See operations.py.
   This is read before Python.h, which must be the first to include any standard header. */

double erfc(double), exp(double), expm1(double), floor(double), fma(double, double, double);
double log10(double), log1p(double), log2(double);

static inline double tfpe_erfcx(double x)
{
  if (x < 25) /* The factor restores what rounding x^2 has lost. */
    return exp(x * x) * erfc(x) * (x < -27 ? 1 : 1 + fma(x, x, -(x * x)));
  double sum = 1;
  for (int n = 8; n > 0; --n) /* The asymptotic series */
    sum = 1 - sum * (n - 0.5) / (x * x);
  return sum * 0.56418958354775629 / x;
}

/* The table holds its number of rows, the range that may be read, and its two columns. */
static inline double tfpe_interpolate(double x, const double* table)
{
  long low = 0, high = (long)table[0] - 1;
  const double *xs = table + 3, *ys = xs + high + 1;
  if (!(x >= table[1] && x <= table[2]))
    return 0.0 / 0.0;
  if (x < xs[low] || x >= xs[high])
    return x < xs[low] ? ys[low] : ys[high];
  while (high - low > 1)
  {
    long middle = (low + high) / 2;
    if (xs[middle] <= x)
      low = middle;
    else
      high = middle;
  }
  return ys[low] + (ys[high] - ys[low]) / (xs[high] - xs[low]) * (x - xs[low]);
}

/* The array holds its number of entries, and then those. */
static inline double tfpe_entry(double place, const double* array)
{
  return place >= 0 && place < array[0] ? array[1 + (long)place] : 0.0 / 0.0;
}

/* `which` is a place in C_FUNCTIONS, the address of a table, or minus that of an array. */
static inline double tfpe_special(double x, double which)
{
  if (which < 0)
    return tfpe_entry(x, (const double*)(__UINTPTR_TYPE__)(-which));
  switch ((long long)which)
  {
  case 0: return erfc(x);
  case 1: return tfpe_erfcx(x);
  case 2: return expm1(x);
  case 3: return log1p(x);
  case 4: return log2(x);
  case 5: return log10(x);
  case 6: return floor(x);
  default: return tfpe_interpolate(x, (const double*)(__UINTPTR_TYPE__)which);
  }
}
