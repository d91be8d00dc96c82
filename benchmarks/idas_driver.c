/* SUNDIALS IDAS with KLU, on E y' = F(y, p). CasADi generates `rates` (F) and `matrix` (dF/dy - cj E). */

#include <stdlib.h>
#include <string.h>

#include <idas/idas.h>
#include <nvector/nvector_serial.h>
#include <sunlinsol/sunlinsol_klu.h>
#include <sunmatrix/sunmatrix_sparse.h>

typedef long long Index;
int rates(const double **in, double **out, Index *indices, double *work, int memory);
int matrix(const double **in, double **out, Index *indices, double *work, int memory);
const Index *matrix_sparsity_out(Index which);

typedef struct {
  int size, differential, parameters, knots, knot;
  const double *knot_s, *table; /* the parameters run straight from one knot to the next */
  double *p, *work;
  SUNContext context;
  N_Vector y, slope, kinds;
  void *ida;
} Solver;

static const double *parameters_at(Solver *s, double t) {
  if (s->knots == 1) return s->table;
  while (s->knot > 0 && t < s->knot_s[s->knot]) s->knot--;
  while (s->knot < s->knots - 2 && t > s->knot_s[s->knot + 1]) s->knot++;
  const double *before = s->table + s->knot * s->parameters, *after = before + s->parameters;
  double share = (t - s->knot_s[s->knot]) / (s->knot_s[s->knot + 1] - s->knot_s[s->knot]);
  for (int k = 0; k < s->parameters; k++) s->p[k] = before[k] + share * (after[k] - before[k]);
  return s->p;
}

static int residual(double t, N_Vector y, N_Vector slope, N_Vector result, void *data) {
  Solver *s = data;
  const double *in[] = {NV_DATA_S(y), parameters_at(s, t)};
  double *out[] = {NV_DATA_S(result)};
  rates(in, out, NULL, s->work, 0);
  for (int k = 0; k < s->differential; k++) NV_Ith_S(result, k) -= NV_Ith_S(slope, k);
  return 0;
}

static int jacobian(double t, double cj, N_Vector y, N_Vector slope, N_Vector now, SUNMatrix result, void *data,
                    N_Vector a, N_Vector b, N_Vector c) {
  Solver *s = data;
  const Index *columns = matrix_sparsity_out(0) + 2, *rows = columns + s->size + 1;
  for (int k = 0; k <= s->size; k++) SM_INDEXPTRS_S(result)[k] = columns[k];
  for (int k = 0; k < columns[s->size]; k++) SM_INDEXVALS_S(result)[k] = rows[k];
  const double *in[] = {NV_DATA_S(y), parameters_at(s, t), &cj};
  double *out[] = {SM_DATA_S(result)};
  return matrix(in, out, NULL, s->work, 0);
}

/* One solver serves every run, so that KLU analyses the pattern once. */
Solver *create(int size, int differential, int parameters, int work) {
  Solver *s = calloc(1, sizeof(Solver));
  s->size = size, s->differential = differential, s->parameters = parameters;
  s->p = calloc(parameters, sizeof(double)), s->work = calloc(work, sizeof(double));
  SUNContext_Create(0, &s->context);
  s->y = N_VNew_Serial(size, s->context), s->slope = N_VClone(s->y), s->kinds = N_VClone(s->y);
  for (int k = 0; k < size; k++) NV_Ith_S(s->y, k) = NV_Ith_S(s->slope, k) = 0, NV_Ith_S(s->kinds, k) = k < differential;
  SUNMatrix entries = SUNSparseMatrix(size, size, matrix_sparsity_out(0)[2 + size], CSC_MAT, s->context);
  SUNLinearSolver klu = SUNLinSol_KLU(s->y, entries, s->context);
  SUNLinSol_KLUSetOrdering(klu, 0); /* AMD, which suits a grid better than the default */
  s->ida = IDACreate(s->context);
  IDAInit(s->ida, residual, 0, s->y, s->slope);
  IDASetUserData(s->ida, s);
  IDASetLinearSolver(s->ida, klu, entries);
  IDASetJacFn(s->ida, jacobian);
  IDASetId(s->ida, s->kinds);
  IDASetMaxNumSteps(s->ida, 100000);
  return s;
}

/* From a state that meets the constraints at the first knot, to each of `times`. Returns IDAS's flag. */
int run(Solver *s, double tolerance, const double *start, int knots, const double *knot_s, const double *table,
        int count, const double *times, double *states) {
  s->knots = knots, s->knot = 0, s->knot_s = knot_s, s->table = table;
  memcpy(NV_DATA_S(s->y), start, s->size * sizeof(double));
  const double *in[] = {start, table};
  double *out[] = {NV_DATA_S(s->slope)}, reached;
  rates(in, out, NULL, s->work, 0);
  IDAReInit(s->ida, knot_s[0], s->y, s->slope);
  IDASStolerances(s->ida, tolerance, tolerance);
  for (int k = 0; k < count; k++) {
    int flag = IDASolve(s->ida, times[k], &reached, s->y, s->slope, IDA_NORMAL);
    if (flag < 0) return flag;
    memcpy(states + k * s->size, NV_DATA_S(s->y), s->size * sizeof(double));
  }
  return 0;
}
