/* Another extension's statistics hook, which says when qjoin has put its own in front. */
#include "postgres.h"

#include "fmgr.h"
#include "utils/selfuncs.h"

PG_MODULE_MAGIC;

void		_PG_init(void);

static bool
supply(PlannerInfo *root, RangeTblEntry *entry, AttrNumber column, VariableStatData *data)
{
	if (get_relation_stats_hook != supply)
		elog(NOTICE, "called through another hook");
	return false;
}

void
_PG_init(void)
{
	get_relation_stats_hook = supply;
}
