-- At most 2,000 orders match, all on the last pages. A sample must not take those for the whole table.
create table region(id int primary key, name text, zone int);
insert into region select g,'r'||g,g%5 from generate_series(1,40) g;
select setseed(0.61);
create table orders(id int primary key, user_id int, day date, status text, total int, ship_region int);
insert into orders select g,u, date '2022-01-01'+g/200, case when g>198000 then 'open' when random()<.02 then 'cancel' else 'done' end,(random()*random()*1000)::int, 1+(power(random(),3)*39)::int from (select g,1+(power(random(),3)*least(49999,g/3+100))::int u from generate_series(1,200000) g) s;
create index on orders(user_id);
create index on orders(day);
vacuum analyze;
-- query
select t2.zone,count(*),max(t2.zone) from orders t0
 join region t2 on t2.id=t0.ship_region
 where (t0.status='open' and t0.day>date '2022-01-01'+967)
 group by 1;
