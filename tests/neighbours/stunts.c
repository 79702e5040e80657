/*
 * Functions for the tests of rescues and trials. They are written in C because
 * qjoin repeats no statement that calls a user's function in another language.
 */
#include "postgres.h"

#include <signal.h>

#include "access/xact.h"
#include "catalog/namespace.h"
#include "fmgr.h"
#include "funcapi.h"
#include "miscadmin.h"
#include "storage/lmgr.h"
#include "utils/builtins.h"

PG_MODULE_MAGIC;

static void
rest(double seconds)
{
	DirectFunctionCall1(pg_sleep, Float8GetDatum(seconds));
}

/* Lets time pass on qjoin's work clock, on which a sleep takes none. */
static void
wait_on_work_clock(double seconds)
{
	typedef void (*Wait) (uint32 microseconds);
	static Wait wait = NULL;

	if (wait == NULL)
		wait = (Wait) load_external_function("qjoin", "qjoin_debug_wait", true, NULL);
	wait(seconds * 1e6);
}

/* Takes that many seconds on the work clock, and none on the wall clock. */
PG_FUNCTION_INFO_V1(pass_time);
Datum
pass_time(PG_FUNCTION_ARGS)
{
	/* It goes in steps, so that a limit can stop it halfway, as it would a sleep. */
	const double step = 0.001;

	for (double left = PG_GETARG_FLOAT8(0); left > 0; left -= step)
	{
		wait_on_work_clock(Min(left, step));
		CHECK_FOR_INTERRUPTS();
	}
	PG_RETURN_BOOL(true);
}

/* The numbers from 1 to its argument. Tests declare it with a wrong ROWS. */
PG_FUNCTION_INFO_V1(count_up);
Datum
count_up(PG_FUNCTION_ARGS)
{
	FuncCallContext *calls = SRF_IS_FIRSTCALL() ? SRF_FIRSTCALL_INIT() : SRF_PERCALL_SETUP();
	int32		next = calls->call_cntr + 1;

	if (next > PG_GETARG_INT32(0))
		SRF_RETURN_DONE(calls);
	SRF_RETURN_NEXT(calls, Int32GetDatum(next));
}

static void
perform(const char *deed)
{
	if (strcmp(deed, "nap") == 0)
	{
		wait_on_work_clock(0.008);
		rest(0.008);
	}
	else if (strcmp(deed, "sleep") == 0)
		rest(100);
	else if (strcmp(deed, "fail") == 0)
		ereport(ERROR, errcode(ERRCODE_DIVISION_BY_ZERO), errmsg("it has failed"));
	else if (strcmp(deed, "seem cancelled") == 0)
		ereport(ERROR, errcode(ERRCODE_QUERY_CANCELED), errmsg("it seems cancelled"));
	else if (strcmp(deed, "speak") == 0)
		elog(NOTICE, "it has spoken");
	else if (strcmp(deed, "lock d") == 0)
		LockRelationOid(RelnameGetRelid("d"), AccessShareLock);
	else if (strcmp(deed, "wait for advisory lock 1") == 0)
	{
		while (!DatumGetBool(DirectFunctionCall1(pg_try_advisory_xact_lock_shared_int8, Int64GetDatum(1))))
			rest(0.01);
	}
	else if (strcmp(deed, "ignore cancels") == 0)
	{
		/* Like JIT compilation, it cannot be stopped. */
		HOLD_INTERRUPTS();
		wait_on_work_clock(3.5);
		rest(3.5);
		RESUME_INTERRUPTS();
	}
	else if (strcmp(deed, "cancel") == 0)
		kill(MyProcPid, SIGINT);
	else if (strcmp(deed, "terminate") == 0)
		kill(MyProcPid, SIGTERM);
	else if (strcmp(deed, "") != 0)
		elog(PANIC, "there is no deed \"%s\"", deed);
	CHECK_FOR_INTERRUPTS();
}

/*
 * Performs its first argument in a rival or a trial, which alone run in a
 * subtransaction, and its second in a real run. It returns true.
 */
PG_FUNCTION_INFO_V1(stunt);
Datum
stunt(PG_FUNCTION_ARGS)
{
	perform(text_to_cstring(PG_GETARG_TEXT_PP(IsSubTransaction() ? 0 : 1)));
	PG_RETURN_BOOL(true);
}
