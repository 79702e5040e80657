-- 499 users match, all on the first pages. A sample that finds none of them must not lower the estimate.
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
vacuum analyze;
-- query
select t3.total,count(*),max(t0.total) from orders t0
 join users t1 on t1.id=t0.user_id
 left join users t2 on t2.id=t1.ref_id
 join orders t3 on t3.user_id=t1.id
 left join region t4 on t4.id=t2.region_id
 where (t1.attrs @> '{"vip":true}')
 and (t3.total%100=4)
 and t4.id is null
 group by 1;
