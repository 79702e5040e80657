/* Counts the subtransactions that its session rolls back. */
#include "postgres.h"

#include "access/xact.h"
#include "fmgr.h"

PG_MODULE_MAGIC;

void		_PG_init(void);

static int32 rolled_back = 0;

static void
note_event(SubXactEvent event, SubTransactionId own, SubTransactionId parent, void *argument)
{
	if (event == SUBXACT_EVENT_ABORT_SUB)
		rolled_back++;
}

void
_PG_init(void)
{
	RegisterSubXactCallback(note_event, NULL);
}

PG_FUNCTION_INFO_V1(rollbacks);
Datum
rollbacks(PG_FUNCTION_ARGS)
{
	PG_RETURN_INT32(rolled_back);
}
