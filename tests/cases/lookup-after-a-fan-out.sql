-- One join fans out 70 times. A lookup and a sort that come after it handle 240,000 rows.
select setseed(0.21);
create table users(id int primary key, region_id int, city int, plan text, age int, created date, ref_id int, email text, attrs jsonb);
insert into users select g, r, r*25+(random()*24)::int, case when g<300 then 'gold' when r<4 then 'pro' else 'free' end, 18+(random()*random()*60)::int, date '2020-01-01'+g/40, case when random()<.6 then 1+(power(random(),4)*g)::int end, 'u'||g||'@'||(array['a.com','b.org','c.net','rare.io'])[1+(power(random(),3)*3.2)::int], jsonb_build_object('k',g%10,'vip',g<500) from (select g,1+(power(random(),3)*39)::int r from generate_series(1,50000) g) s;
create index on users(region_id);
create index on users(ref_id);
select setseed(0.51);
create table item(id int primary key, cat_id int, seller_id int, price numeric, brand int, active bool, title text);
insert into item select g,c,1+(power(random(),3)*1999)::int, round((c*random()*3)::numeric,2), c*3+(random()*2)::int, g>3000 or random()<.1, md5(g::text) from (select g,1+(power(random(),2)*299)::int c from generate_series(1,20000) g) s;
create index on item(cat_id);
create index on item(seller_id);
select setseed(0.81);
create table review(id int primary key, user_id int, item_id int, stars int, day date);
insert into review select g,1+(power(random(),2)*49999)::int,i,case when i<100 then 5 else 1+(random()*4)::int end,date '2022-01-01'+g/80 from (select g,1+(power(random(),3)*19999)::int i from generate_series(1,80000) g) s;
create index on review(item_id);
vacuum analyze;
-- query
select t3.stars,count(*),max(t1.age) from users t0
 join users t1 on t1.id=t0.ref_id
 join users t2 on t2.ref_id=t0.id
 join review t3 on t3.user_id=t0.id
 join item t4 on t4.id=t3.item_id
 where (t0.plan='gold')
 group by 1;
