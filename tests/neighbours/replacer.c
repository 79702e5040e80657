/* Stands in for a distributed planner, which keeps the local plan's range table but not the plan. */
#include "postgres.h"

#include "fmgr.h"
#include "optimizer/planner.h"

PG_MODULE_MAGIC;

void		_PG_init(void);

static PlannedStmt *
plan(Query *query, const char *text, int options, ParamListInfo params)
{
	PlannedStmt *result = standard_planner(query, text, options, params);

	if (IsA(result->planTree, Agg))
		result->planTree = (Plan *) makeNode(Result);
	return result;
}

void
_PG_init(void)
{
	planner_hook = plan;
}
