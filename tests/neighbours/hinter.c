/*
 * Stands in for a hinting extension. It plans a hinted statement itself, under settings of its own
 * that leave only merge joins, and passes any other on. With hinter.all, every statement has hints,
 * as if they came from a table.
 */
#include "postgres.h"

#include "fmgr.h"
#include "optimizer/paths.h"
#include "optimizer/planner.h"
#include "utils/guc.h"

PG_MODULE_MAGIC;

void		_PG_init(void);

static planner_hook_type next_planner;
static join_search_hook_type next_search;
static bool hints_all;
static bool is_hinted;

static void
switch_off(const char *name)
{
	set_config_option(name, "off", PGC_USERSET, PGC_S_SESSION, GUC_ACTION_SAVE, true, 0, false);
}

static PlannedStmt *
plan(Query *query, const char *text, int options, ParamListInfo params)
{
	planner_hook_type next = next_planner ? next_planner : standard_planner;
	PlannedStmt *result;
	int			level;

	is_hinted = hints_all || (text && strstr(text, "/*+ merge */"));
	if (!is_hinted)
		return next(query, text, options, params);
	level = NewGUCNestLevel();
	result = next(query, text, options, params);
	AtEOXact_GUC(true, level);
	return result;
}

static RelOptInfo *
search(PlannerInfo *root, int count, List *inputs)
{
	if (!is_hinted)
		return (next_search ? next_search : standard_join_search) (root, count, inputs);
	switch_off("enable_hashjoin");
	switch_off("enable_nestloop");
	return standard_join_search(root, count, inputs);
}

void
_PG_init(void)
{
	DefineCustomBoolVariable("hinter.all", "", NULL, &hints_all, false, PGC_USERSET, 0,
							 NULL, NULL, NULL);
	next_planner = planner_hook;
	planner_hook = plan;
	next_search = join_search_hook;
	join_search_hook = search;
}
