-- No order passes the filters. A plan that finds this out first need not aggregate all the payments.
create table region(id int primary key, name text, zone int);
insert into region select g,'r'||g,g%5 from generate_series(1,40) g;
select setseed(0.21);
create table users(id int primary key, region_id int, city int, plan text, age int, created date, ref_id int, email text, attrs jsonb);
insert into users select g, r, r*25+(random()*24)::int, case when g<300 then 'gold' when r<4 then 'pro' else 'free' end, 18+(random()*random()*60)::int, date '2020-01-01'+g/40, case when random()<.6 then 1+(power(random(),4)*g)::int end, 'u'||g||'@'||(array['a.com','b.org','c.net','rare.io'])[1+(power(random(),3)*3.2)::int], jsonb_build_object('k',g%10,'vip',g<500) from (select g,1+(power(random(),3)*39)::int r from generate_series(1,50000) g) s;
create index on users(region_id);
create index on users(ref_id);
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
select t2.age,count(*),max(t4.zone) from users t0
 join orders t1 on t1.user_id=t0.id
 join users t2 on t2.id=t1.user_id
 join (select order_id,count(*) n from pay t3  group by 1) t3 on t3.order_id=t1.id and t3.n>1
 join region t4 on t4.id=t1.ship_region
 where (t1.day between date '2022-01-01'+987 and date '2022-01-01'+987+60)
 and (t2.id=9485)
 group by 1;
