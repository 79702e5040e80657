-- An EXISTS that finds no row, so a nested loop that counts on an early match runs to its end.
select setseed(0.61);
create table orders(id int primary key, user_id int, day date, status text, total int, ship_region int);
insert into orders select g,u, date '2022-01-01'+g/200, case when g>198000 then 'open' when random()<.02 then 'cancel' else 'done' end,(random()*random()*1000)::int, 1+(power(random(),3)*39)::int from (select g,1+(power(random(),3)*least(49999,g/3+100))::int u from generate_series(1,200000) g) s;
create index on orders(user_id);
create index on orders(day);
create table pay(id int, order_id int, method text, amount int, day date) partition by range(day);
create table pay1 partition of pay for values from (minvalue) to ('2022-09-01');
create table pay2 partition of pay for values from ('2022-09-01') to ('2023-05-01');
create table pay3 partition of pay for values from ('2023-05-01') to ('2024-01-01');
create table pay4 partition of pay for values from ('2024-01-01') to (maxvalue);
insert into pay select id,id,case when total>800 then 'wire' when id%9=0 then 'cash' else 'card' end,total,day from orders where status='done' and id%4<>0;
create index on pay(order_id);
vacuum analyze;
-- query
select exists(select 1 from orders t0
 where (extract(year from t0.day)=2024)
 and exists(select 1 from pay t1 join orders t1x on t1x.id=t1.order_id and (t1x.status='open' and t1x.day>date '2022-01-01'+837) where t1.order_id=t0.id));
