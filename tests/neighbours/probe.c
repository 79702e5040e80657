/* Another extension's join search hook, which says when it is called. */
#include "postgres.h"

#include "fmgr.h"
#include "optimizer/paths.h"

PG_MODULE_MAGIC;

void		_PG_init(void);

static join_search_hook_type next_hook;

static RelOptInfo *
probe(PlannerInfo *root, int count, List *inputs)
{
	ListCell   *cell;

	foreach(cell, inputs)
	{
		if (lfirst_node(RelOptInfo, cell)->cheapest_total_path == NULL)
			elog(ERROR, "probe got a relation without paths");
	}
	elog(NOTICE, "probe %d", count);
	return (next_hook ? next_hook : standard_join_search) (root, count, inputs);
}

void
_PG_init(void)
{
	next_hook = join_search_hook;
	join_search_hook = probe;
}
